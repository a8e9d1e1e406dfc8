"""The pose of an image from its features' correspondences with points."""

from dataclasses import dataclass

import numpy as np
import poselib

from covimap.nodes.mapping.adjustment.pose import refine_pose
from covimap.nodes.mapping.map import kernels
from covimap.nodes.mapping.map import lens as lenses
from covimap.nodes.mapping.map.lens import CX, CY, FOCAL
from covimap.nodes.mapping.map.scene import Scene, ids
from covimap.nodes.mapping.options import RegistrationOptions
from covimap.nodes.mapping.registration import cameras

_MAX_SAMPLED = 400  # correspondences in RANSAC; the refinement uses all
_FOCAL_SAMPLES = 16
_GOOD_SHARE = 0.6


@dataclass(frozen=True)
class Location:
    """A pose, the lens that it assumes, and the rows of the correspondences that fit, best first."""

    cam_from_world: np.ndarray
    lens: np.ndarray
    inliers: np.ndarray


def correspondences(scene: Scene, image: int) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """Features of the image and the points that they may show, by model, the best-supported model first."""
    features, points = kernels.correspondences(scene.a, image).T
    models = scene.point_models(points)
    found, counts = np.unique(models, return_counts=True)
    return {int(m): (ids(features[models == m]), ids(points[models == m])) for m in found[np.argsort(-counts)]}


def locate(
    scene: Scene, image: int, features: np.ndarray, points: np.ndarray, options: RegistrationOptions
) -> Location | None:
    """P3P in LO-RANSAC, with the focal length free for a camera that is not yet calibrated."""
    distinct = len(np.unique(features))
    if distinct < options.min_inliers:
        return None
    a, lens = scene.a, scene.lens(image).copy()
    seen = Sightings(features, points, a.xyz[points], a.xy[features], a.weight[features], options.max_error_px)
    if a.model[image] >= 0:
        location = seen.solve(lens)
    elif not cameras.is_calibrated(scene, image):
        location = seen.solve(lens)
        if scene.calibrations[a.camera[image]].source != "exif" or len(location.inliers) < _GOOD_SHARE * distinct:
            location = _better(location, seen.solve_with_focal(lens), 1.0)
    else:
        location = seen.solve(lens)
        if cameras.may_differ(scene, image) and len(location.inliers) < _GOOD_SHARE * distinct:
            location = _better(location, seen.solve_with_focal(lens), 1.5)
        if cameras.may_differ(scene, image) and len(location.inliers) >= options.sure_inliers:
            rows = location.inliers
            own = cameras.own_lens(
                location.cam_from_world, location.lens, seen.xyz[rows], seen.xy[rows], seen.weight[rows]
            )
            location = seen.judge(*own) if own else location
    return location if len(location.inliers) >= max(options.min_inliers, options.min_inlier_share * distinct) else None


def locate_by_best_partner(
    scene: Scene, image: int, features: np.ndarray, points: np.ndarray, options: RegistrationOptions
) -> Location | None:
    """As `locate`, but where two poses are possible, the one beside the image that it matches best.

    A twin of a facade that is mapped already offers more points than the edge of the map does, but fewer matches.
    """
    location = locate(scene, image, features, points, options)
    partners = scene.partners(image, int(scene.point_models(points[:1])[0]))
    if len(partners) < 2:
        return location
    rows = np.flatnonzero(np.isin(points, scene.a.point[scene.matches(image, partners[0])[1]]))
    if location is not None and np.isin(rows, location.inliers).sum() >= options.min_inlier_share * len(rows):
        return location
    beside = locate(scene, image, features[rows], points[rows], options)
    return location if beside is None else Location(beside.cam_from_world, beside.lens, rows[beside.inliers])


def _better(usual: Location, other: Location, margin: float) -> Location:
    return other if len(other.inliers) >= margin * len(usual.inliers) else usual


@dataclass(frozen=True)
class Sightings:
    """Correspondences of one image. A feature or a point may occur in several, and counts once."""

    features: np.ndarray
    points: np.ndarray
    xyz: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    max_error_px: float

    def judge(self, pose: np.ndarray, lens: np.ndarray) -> Location:
        errors = lenses.errors(lens, pose, self.xyz, self.xy) * self.weight
        rows = np.argsort(errors, kind="stable")[: np.count_nonzero(errors <= self.max_error_px)]
        for names in (self.features, self.points):
            rows = rows[np.sort(np.unique(names[rows], return_index=True)[1])]
        return Location(pose, lens, rows)

    def solve(self, lens: np.ndarray) -> Location:
        return self._polish(self._sample(lens, 1000), focal=False)

    def solve_near(self, guess: np.ndarray, lens: np.ndarray) -> Location:
        pose, _ = refine_pose(guess, lens, self.xyz, self.xy, self.weight, self.max_error_px, focal=False)
        return self._polish(self.judge(pose, lens), focal=False)

    def solve_with_focal(self, lens: np.ndarray) -> Location:
        tries = []
        for focal in 2 * max(lens[CX], lens[CY]) * np.geomspace(*cameras.FOCAL_RANGE, _FOCAL_SAMPLES):
            guess = lens.copy()
            guess[FOCAL], guess[lenses.K1 : lenses.TERMS] = focal, 0
            tries.append(self._sample(guess, 150))
        return self._polish(min(tries, key=self._misfit), focal=True)

    def _misfit(self, location: Location) -> float:
        errors = lenses.errors(location.lens, location.cam_from_world, self.xyz, self.xy) * self.weight
        return float(np.minimum(errors, self.max_error_px).sum())

    def _sample(self, lens: np.ndarray, iterations: int) -> Location:
        rows = slice(None, None, -(-len(self.xy) // _MAX_SAMPLED))
        limit = self.max_error_px / float(np.median(self.weight))
        camera = poselib.Camera("SIMPLE_PINHOLE", [lens[FOCAL], 0.0, 0.0], 0, 0)
        pixels = lenses.rays(lens, self.xy)[rows, :2] * lens[FOCAL]
        ransac = {"max_reproj_error": limit, "min_iterations": 30, "max_iterations": iterations}
        pose, _ = poselib.estimate_absolute_pose(pixels, self.xyz[rows], camera, ransac, {"max_iterations": 0})
        return self.judge(np.ascontiguousarray(pose.Rt), lens)

    def _polish(self, location: Location, focal: bool) -> Location:
        for _ in range(1 + focal):
            rows = location.inliers
            observations = self.xyz[rows], self.xy[rows], self.weight[rows]
            location = self.judge(*refine_pose(location.cam_from_world, location.lens, *observations, 2.0, focal))
        return location


def register(
    scene: Scene, image: int, model: int, location: Location, features: np.ndarray, points: np.ndarray
) -> None:
    if not np.array_equal(location.lens, scene.lens(image)):
        cameras.set_focal(scene, image, location.lens)
    scene.register(image, model, location.cam_from_world)
    kernels.observe(scene.a, features[location.inliers], points[location.inliers])
