"""Global adjustment: a model's keyframes and their points, solved on a snapshot while the mapper goes on."""

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from covimap.nodes.sfm.common.finite import require_finite
from covimap.nodes.sfm.geometry.adjustment import ceres
from covimap.nodes.sfm.geometry.adjustment.problem import Problem
from covimap.nodes.sfm.geometry.adjustment.rig_problem import untie
from covimap.nodes.sfm.geometry.adjustment.solver import solve
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.background import Background
from covimap.nodes.sfm.mapping.calibration.free_parameters import free_intrinsics
from covimap.nodes.sfm.mapping.calibration.rigs import Rigs
from covimap.nodes.sfm.mapping.calibration.shutters import Shutters
from covimap.nodes.sfm.mapping.containment import Containment
from covimap.nodes.sfm.mapping.georegistration.georegistration import Georegistration
from covimap.nodes.sfm.mapping.keyframes import promote_uncovered
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Stamp
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import Part, gather
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import filter_points, refit_points

UNREFINED = "refinement"  # the cursor of the images that the next refinement has to cover
_FEW_REDUNDANT = 0.5  # of the images; to leave so few out of a thorough adjustment costs accuracy and saves little


@dataclass(frozen=True)
class _Job:
    stamp: Stamp
    part: Part
    iterations: int
    tolerance: float
    whole: bool
    by_ceres: bool
    tied: Problem | None  # the part's problem with a pose for each frame of a rig
    threaded: bool = False


class GlobalAdjuster:
    """`seconds` is the processor time of all snapshots and solutions, without that of helping threads."""

    def __init__(
        self,
        scene: Reconstruction,
        options: MappingOptions,
        world: Georegistration,
        background: Background,
        containment: Containment,
        shutters: Shutters,
    ) -> None:
        self.seconds, self.rigs = 0.0, Rigs(scene)
        self.world, self.background, self.containment = world, background, containment
        self._scene, self._options, self._shutters = scene, options, shutters
        kinds = Change.REGISTERED | Change.CONNECTED | Change.REPAIRED
        self._changed = scene.changes.cursor("adjustment", kinds, lasting=True)

    def adjust_if_due(self, image: int) -> None:
        """Adjust the image's model if it has grown. In a large one that is rare, so what is new is adjusted between."""
        scene, model, limits = self._scene, self._scene.model_of(image), self._options.adjustment
        size = len(scene.images(model))
        grown = size >= limits.global_growth * scene.models[model].adjusted_at
        if grown and size < limits.background_from_images:
            self.adjust(model)
        elif self.background.busy:
            return
        elif grown:
            self.start(model)
        elif min(size, len(self._changed.images)) >= limits.region_every_images:
            changed = ids(self._changed.images)
            if len(changed := changed[scene.arrays.model[changed] == model]) >= limits.region_every_images:
                self.adjust(model, scene.with_neighbours(ids(self._changed.take(changed))))

    def start(
        self,
        model: int,
        region: np.ndarray | None = None,
        *,
        loss_scale_px: float | None = None,
        thorough: bool = False,
        threaded: bool = False,
    ) -> None:
        """Begin in the background, if the model has no job. A `thorough` adjustment takes more points and iterations.

        A `threaded` one takes the cores that the other nodes leave at a pause.
        """
        job = replace(self._snapshot(model, region, loss_scale_px, thorough), threaded=threaded)
        images = self._scene.images(model) if region is None else region
        halves = self.containment.deferred("adjustment", images, partial(self._solve, job), partial(self._finish, job))
        self.background.start(*halves, len(images), model)

    def adjust(
        self,
        model: int,
        region: np.ndarray | None = None,
        *,
        loss_scale_px: float | None = None,
        thorough: bool = False,
    ) -> None:
        """Adjust a model, or a region of it, at once."""
        self._scene.disturb(model)
        job = self._snapshot(model, region, loss_scale_px, thorough)
        self._solve(job)
        self._apply(job)

    def _snapshot(self, model: int, region: np.ndarray | None, loss_scale_px: float | None, thorough: bool) -> _Job:
        scene, options = self._scene, self._options.adjustment
        images = scene.images(model) if region is None else region
        if region is None:
            scene.update_model(model, adjusted_at=len(images))
            self._changed.take(images)
            scene.changes.cursor(UNREFINED).add(() if thorough else images)  # it leaves most points out
        promote_uncovered(scene, images, self._options.keyframes)
        started = time.thread_time()
        self._shutters.rectify(images if thorough else images[scene.arrays.keyframe[images]])
        keyframes = images[scene.arrays.keyframe[images]]
        moving = images if thorough and len(keyframes) >= (1 - _FEW_REDUNDANT) * len(images) else keyframes
        if region is None:
            moving = np.union1d(moving, self.world.marked(model))
        if rigs := self.rigs.fit(model):
            moving = self.rigs.whole_frames(model, rigs, images if thorough else moving)
        per_image = options.final_points_per_image if thorough else options.points_per_image
        part = gather(scene, moving, per_image, loss_scale_px or options.loss_scale_px)
        centre_from_images = self._options.cameras.principal_point_min_images if thorough else 0
        free_intrinsics(scene, part, centre_from_images)
        part.problem.priors += self.world.priors(model, part)
        tied = self.rigs.tied_problem(model, rigs, part) if rigs else None
        fallback = ceres.why_unsupported(tied or part.problem) if options.solver == "ceres" else None
        scene.update_model(model, solver_fallback=fallback or "")
        self.seconds += time.thread_time() - started
        iterations, tolerance = (options.final_iterations, 1e-4) if thorough else (options.global_iterations, 1e-3)
        by_ceres = options.solver == "ceres" and not fallback
        stamp = Stamp.of(scene, part.images, points=True)
        return _Job(stamp, part, iterations, tolerance, region is None, by_ceres, tied)

    def _solve(self, job: _Job) -> None:
        started = time.thread_time()
        if len(job.part.points) and job.by_ceres:
            ceres.solve(job.part.problem, job.iterations, job.tolerance)
        elif len(job.part.points):
            solve(job.tied or job.part.problem, job.iterations, job.tolerance, threaded=job.threaded)
            if job.tied:
                untie(job.tied, job.part.problem)
        self.seconds += time.thread_time() - started

    def _finish(self, job: _Job) -> bool:
        """A snapshot is dropped if its model was disturbed meanwhile."""
        if job.stamp.is_stale(self._scene):
            return False
        self._apply(job)
        return True

    def _apply(self, job: _Job) -> None:
        """Take the solution, and carry its correction to the frames and points that were not in it."""
        scene, part, scale_px = self._scene, job.part, job.part.problem.loss_scale
        if not len(part.points):
            return
        require_finite(part.problem.pose, part.problem.intrinsics, part.problem.xyz)
        if job.whole:
            images, before = scene.images(job.stamp.model), scene.arrays.pose[part.images]
            carry(scene, images, part.images, Similarity.between(before, part.problem.pose, _depth_ratios(scene, part)))
        else:
            images = scene.with_neighbours(part.moving)
        part.write_back(scene)

        points = scene.points(images)
        pose_again(scene, np.setdiff1d(images, part.images), part.points, scale_px, self._options)
        refit_points(scene, np.setdiff1d(points, part.points, assume_unique=True), scale_px)
        filter_points(scene, points, self._options.triangulation)
        if job.whole and not self.world.given.by_image:
            self.rigs.scale_to_metres(job.stamp.model)
        self.world.place(job.stamp.model)
        if not self.background.busy:
            scene.recycle_points()


def pose_again(
    scene: Reconstruction, images: np.ndarray, solved: np.ndarray, scale_px: float, options: MappingOptions
) -> None:
    """Fit each image to the `solved` points, or to all its points if it sees few of those."""
    a = scene.arrays
    is_solved = np.zeros(len(a.xyz), bool)
    is_solved[solved] = True
    for image in images:
        features = scene.observed(image)
        anchored = features[is_solved[a.point[features]]]
        features = anchored if len(anchored) >= options.keyframes.level_points else features
        scene.set_poses(
            image, scene.correspondences(features).refine(a.pose[image], scene.intrinsics(image), scale_px)[0]
        )


def carry(scene: Reconstruction, images: np.ndarray, anchors: np.ndarray, corrections: Similarity) -> None:
    """Move each of the sorted `anchors` by its correction, and the other `images` as the one nearest in view."""
    rows = np.full(len(scene.arrays.model), -1)
    rows[anchors] = np.arange(len(anchors))
    for image in images[rows[images] < 0]:
        others, _ = scene.covisible(image, stride=16)
        known = others[rows[others] >= 0]
        if len(known):
            rows[image] = rows[known[0]]
        else:
            rows[image] = np.argmin(np.linalg.norm(centres(scene.arrays.pose[anchors]) - scene.centre(image), axis=1))
    scene.move(images, corrections[rows[images]])


def _depth_ratios(scene: Reconstruction, part: Part) -> np.ndarray:
    """Return, by image, how much farther its points are in the solution than in the map.

    It is the median, since a point with little parallax may move far, and an image's unit would drift with it.
    """
    a, problem, sampled = scene.arrays, part.problem, slice(None, None, 4)
    point = problem.observations.points[sampled]
    image = problem.observations.image[sampled]
    after = np.linalg.norm(problem.xyz[point] - centres(problem.pose)[image], axis=1)
    before = np.linalg.norm(a.xyz[part.points[point]] - centres(a.pose[part.images])[image], axis=1)
    logs = np.clip(np.log(after / before), -0.7, 0.7)
    counts, ratios = np.bincount(image, minlength=len(part.images)), np.ones(len(part.images))
    middles = (np.cumsum(counts) - (counts + 1) // 2)[counts > 0]
    ratios[counts > 0] = np.exp(logs[np.argsort(2 * image + logs)[middles]])
    return ratios
