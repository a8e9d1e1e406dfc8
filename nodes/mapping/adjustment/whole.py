"""Global adjustment: a model's keyframes and their points, solved on a snapshot while the mapper goes on."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from covimap.nodes.mapping.adjustment import schur
from covimap.nodes.mapping.adjustment.lenses import free_lenses
from covimap.nodes.mapping.adjustment.pose import refine_pose
from covimap.nodes.mapping.adjustment.problem import Problem, gather
from covimap.nodes.mapping.adjustment.window import hold_frame, write_back
from covimap.nodes.mapping.map.keyframes import promote_uncovered
from covimap.nodes.mapping.map.lens import FOCAL
from covimap.nodes.mapping.map.scene import Scene, ids
from covimap.nodes.mapping.map.similarity import Similarity, centres
from covimap.nodes.mapping.map.triangulation import filter_points, refit_points, triangulate
from covimap.nodes.mapping.options import MappingOptions

_FEW_REDUNDANT = 0.5  # of the images; to leave so few out of a thorough adjustment costs accuracy and saves little
_CALIBRATION_ROUNDS = 8
_RESTING_FOCAL = 0.02


@dataclass
class _Job:
    model: int
    epoch: int
    problem: Problem
    iterations: int
    tolerance: float
    whole: bool
    arrivals_left: int


class GlobalAdjuster:
    """At most one snapshot is out at a time. `seconds` is the processor time of all snapshots and solutions."""

    def __init__(self, scene: Scene, options: MappingOptions) -> None:
        self.seconds = 0.0
        self._scene = scene
        self._options = options
        self._thread = ThreadPoolExecutor(1)
        self._running: tuple[_Job, Future[None]] | None = None

    @property
    def busy(self) -> bool:
        return self._running is not None

    def note_change(self, image: int) -> None:
        """Adjust the image's model if it has grown. In a large one that is rare, so what is new is adjusted between."""
        scene, adjustment, model = self._scene, self._options.adjustment, self._scene.model_of(image)
        state, size = scene.models[model], len(scene.images(model))
        state.recent.add(image)
        if size >= adjustment.global_growth * state.adjusted_at:
            if size < adjustment.background_from_images:
                self._calibrate(model)
            elif not self.busy:
                self.start(model)
        elif len(state.recent) >= adjustment.region_every_images and not self.busy:
            recent, state.recent = ids(state.recent), set()
            self.adjust(model, scene.with_partners(recent[scene.a.model[recent] == model]))

    def start(
        self,
        model: int,
        region: np.ndarray | None = None,
        *,
        loss_scale_px: float | None = None,
        thorough: bool = False,
    ) -> None:
        """Begin in the background, which must be free. A `thorough` adjustment takes more points and iterations."""
        job = self._snapshot(model, region, loss_scale_px, thorough)
        self._running = job, self._thread.submit(self._solve, job)

    @property
    def overdue(self) -> bool:
        """Whether `note_arrival` would have to wait."""
        if self._running is None or not self._options.repeatable:
            return False
        job, solution = self._running
        return job.arrivals_left <= 1 and not solution.done()

    def note_arrival(self) -> None:
        """Take in a snapshot as soon as it is solved, or in a repeatable run after a set number of images."""
        if self._running is not None:
            self._running[0].arrivals_left -= 1
            if not self._options.repeatable or self._running[0].arrivals_left <= 0:
                self.collect(wait=self._options.repeatable)

    def collect(self, *, wait: bool = False) -> bool:
        """Take in a finished snapshot, unless its model was disturbed meanwhile. Returns whether the map changed."""
        if self._running is None or not (wait or self._running[1].done()):
            return False
        (job, done), self._running = self._running, None
        done.result()
        state = self._scene.models.get(job.model)
        if state is None or state.epoch != job.epoch or (self._scene.a.model[job.problem.images] != job.model).any():
            return False
        self._apply(job)
        return True

    def adjust(self, model: int, region: np.ndarray | None = None, *, loss_scale_px: float | None = None) -> None:
        """Adjust at once."""
        self._scene.models[model].disturb()
        job = self._snapshot(model, region, loss_scale_px, thorough=False)
        self._solve(job)
        self._apply(job)

    def small_models(self, cameras: np.ndarray) -> list[int]:
        """Those with any of these cameras that are small enough to be adjusted at once."""
        scene, limit = self._scene, self._options.adjustment.background_from_images
        models = np.unique(scene.a.model[np.isin(scene.a.camera, cameras) & (scene.a.model >= 0)])
        return [model for model in models.tolist() if len(scene.images(model)) < limit]

    def _calibrate(self, model: int) -> None:
        """Adjust until the focal lengths rest. From a bad prior they creep, and the model grows bent meanwhile.

        Other small models with these cameras follow.
        """
        scene, options = self._scene, self._options
        for _ in range(_CALIBRATION_ROUNDS):
            cameras = scene.a.camera[scene.images(model)]
            before = scene.a.lens[cameras, FOCAL]
            self.adjust(model)
            if np.abs(np.log(scene.a.lens[cameras, FOCAL] / before)).mean() < _RESTING_FOCAL:
                return
            triangulate(scene, scene.images(model), options.triangulation)
            for other in self.small_models(cameras):
                if other != model:
                    self.adjust(other)
                    triangulate(scene, scene.images(other), options.triangulation)

    def _snapshot(self, model: int, region: np.ndarray | None, loss_scale_px: float | None, thorough: bool) -> _Job:
        scene, options, state = self._scene, self._options.adjustment, self._scene.models[model]
        images = scene.images(model) if region is None else region
        if region is None:
            state.adjusted_at, state.recent = len(images), set()
        promote_uncovered(scene, images, self._options.keyframes)
        started = time.thread_time()
        per_image = options.final_points_per_image if thorough else options.points_per_image
        redundant = images[~scene.a.keyframe[images]]
        guests = redundant if thorough and len(redundant) <= _FEW_REDUNDANT * len(images) else ()
        scene.set_keyframes(guests)
        problem = gather(scene, images[scene.a.keyframe[images]], per_image, loss_scale_px or options.loss_scale_px)
        centre_from_images = self._options.cameras.principal_point_min_images if thorough else 0
        free_lenses(scene, problem, centre_from_images, leading=region is None)
        scene.set_keyframes(guests, False)
        self.seconds += time.thread_time() - started
        iterations, tolerance = (options.final_iterations, 1e-4) if thorough else (options.global_iterations, 1e-3)
        return _Job(model, state.epoch, problem, iterations, tolerance, region is None, max(2, len(images) // 16))

    def _solve(self, job: _Job) -> None:
        started = time.thread_time()
        if len(job.problem.points):
            schur.solve(job.problem, job.iterations, job.tolerance)
        self.seconds += time.thread_time() - started

    def _apply(self, job: _Job) -> None:
        """Take the solution, and carry its correction to the frames and points that were not in it."""
        scene, model, problem, scale_px = self._scene, job.model, job.problem, job.problem.loss_scale
        if not len(problem.points):
            return
        if job.whole or len(problem.images) - problem.moving < 2:
            hold_frame(scene, problem)
        if job.whole:
            ratios = _depth_ratios(scene, problem)
            images = scene.images(model)
            carry(scene, images, problem.images, Similarity.between(scene.a.pose[problem.images], problem.pose, ratios))
        else:
            images = scene.with_partners(problem.images[: problem.moving])
        write_back(scene, problem)

        a, points = scene.a, scene.points(images)
        others, rest = np.setdiff1d(images, problem.images), np.setdiff1d(points, problem.points, assume_unique=True)
        solved = np.zeros(len(a.xyz), bool)
        solved[problem.points] = True
        for image in others:
            features = scene.observed(image)
            anchored = features[solved[a.point[features]]]
            features = anchored if len(anchored) >= self._options.keyframes.level_points else features
            xyz, xy, weight = a.xyz[a.point[features]], a.xy[features], a.weight[features]
            a.pose[image], _ = refine_pose(a.pose[image], scene.lens(image), xyz, xy, weight, scale_px, focal=False)
        refit_points(a, rest, scale_px)
        filter_points(scene, points, self._options.triangulation)
        if self._running is None:
            scene.recycle_points()


def carry(scene: Scene, images: np.ndarray, anchors: np.ndarray, corrections: Similarity) -> None:
    """Move each of the sorted `anchors` by its correction, and the other `images` as the one nearest in view."""
    rows = np.full(len(scene.a.model), -1)
    rows[anchors] = np.arange(len(anchors))
    for image in images[rows[images] < 0]:
        others, _ = scene.covisible(image, stride=16)
        known = others[rows[others] >= 0]
        if len(known):
            rows[image] = rows[known[0]]
        else:
            rows[image] = np.argmin(np.linalg.norm(centres(scene.a.pose[anchors]) - scene.centre(image), axis=1))
    scene.move(images, corrections[rows[images]])


def _depth_ratios(scene: Scene, problem: Problem) -> np.ndarray:
    """By image, how much farther its points are in the solution than in the map."""
    every = slice(None, None, 4)
    point, image = np.repeat(np.arange(len(problem.points)), np.diff(problem.start))[every], problem.image[every]
    after = np.linalg.norm(problem.xyz[point] - centres(problem.pose)[image], axis=1)
    before = np.linalg.norm(scene.a.xyz[problem.points[point]] - centres(scene.a.pose[problem.images])[image], axis=1)
    logs = np.clip(np.log(after / before), -0.7, 0.7)
    count = len(problem.images)
    return np.exp(np.bincount(image, logs, count) / np.maximum(np.bincount(image, minlength=count), 1))
