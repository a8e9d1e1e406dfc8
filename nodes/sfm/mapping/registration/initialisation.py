"""Start a model from an initial pair of pending images."""

from collections.abc import Iterable
from functools import partial
from heapq import heappop, heappush
from math import log, prod

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.estimators.relative_pose import RelativePose
from covimap.nodes.sfm.mapping.adjustment.window import adjust_window
from covimap.nodes.sfm.mapping.calibration.focal import adopt_intrinsics, estimate_intrinsics
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.registration.localisation import find_correspondences, localise, register
from covimap.nodes.sfm.mapping.registration.two_view import relative_poses, shows_depth
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.checkpoint import Checkpoint
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import triangulate
from covimap.protocol.tables import Obstacle

# Bounds on the work for one pending image.
_STRONGEST_PAIRS, _WIDEST_PAIRS = 4, 2
_THIRD_IMAGES = 3
_ITERATIONS = 20
_OTHER_FOCAL = 0.02  # in log scale; about where a start begins to lose points
_UNUSABLE: Obstacle = "weak_pair"


class Initialiser:
    """`candidates` holds pending images with new pairs.

    `skew_px` says, by described frame, how far a rolling shutter may have bent it.
    """

    def __init__(self, space: Workspace) -> None:
        self._scene, self._containment, self._options = space.scene, space.containment, space.options
        changes = space.scene.changes
        self.candidates = changes.cursor("initialisation", Change.MATCHED | Change.REPAIRED)
        self.skew_px: dict[int, float] = changes.memo()
        # Both by a pair's later image, and then by its earlier one. A failure notes the third images at the time.
        self._failed: dict[int, dict[tuple[int, bool], list[int]]] = changes.memo(until=Change.REPAIRED)
        self._shows_depth: dict[int, dict[int, bool]] = changes.memo()
        self._cameras: dict[int, tuple[float, str]] = changes.memo()  # the focal length and model of its last failure
        self._queue: list[tuple[bool, int, int, int]] = []  # a heap of pairs: the strict tries first, by their strength
        self._queued: dict[int, bool] = changes.memo(until=Change.ANY)  # the candidates whose pairs are in it

    def recalibrated(self) -> list[int]:
        """Return the images that failed with a camera which has changed since, and forget those failures."""
        scene, images = self._scene, []
        for image, (focal, model) in list(self._cameras.items()):
            now = self._camera(image)
            if image not in scene.pending or now[1] != model or abs(log(now[0] / focal)) > _OTHER_FOCAL:
                del self._cameras[image]
                images += [image] * (image in scene.pending)
        scene.require(images)
        for image in set(images).union(*(scene.pairs[image] for image in images)):
            self._failed.pop(image, None)
        return images

    def _camera(self, image: int) -> tuple[float, str]:
        return float(self._scene.intrinsics(image)[FOCAL]), self._scene.calibration(image).camera.model

    def initialise(self, *, sure: bool) -> int | None:
        """Start a model from the strongest pair that allows it, and return it."""
        scene, limits = self._scene, self._options.registration
        fresh = (self.candidates.images & scene.pending.keys()) - self._queued.keys()
        self._queued |= dict.fromkeys(fresh, True)
        for pair in self._pairs(fresh):
            for lenient in (False, True):
                heappush(self._queue, (lenient, -scene.inlier_count(*pair), *pair))
        while self._queue:
            lenient, _, first, second = heappop(self._queue)
            if (sure and lenient) or not self._is_usable(first, second):
                continue
            strict, thirds = not lenient, _third_images(scene, first, second)
            needed = limits.start_sure_points if strict else limits.start_min_points
            failed = self._failed.get(second, {}).get((first, strict)) == thirds
            if failed or scene.inlier_count(first, second) < needed or (strict and not thirds):
                continue
            start = partial(self._try, first, second, sure=strict)
            if not (obstacle := self._containment.attempt("registration", (first, second), start, _UNUSABLE)):
                return scene.model_of(first)
            self._failed.setdefault(second, {})[first, strict] = thirds
            for image in (first, second):
                scene.set_obstacle(image, obstacle)
                self._cameras[image] = self._camera(image)
        self.candidates.take()
        self._queued.clear()
        return None

    def _pairs(self, images: Iterable[int]) -> set[tuple[int, int]]:
        """Return each image's strongest pairs, and its weakest: in a video the strongest have no parallax."""
        scene, needed, pairs = self._scene, self._options.registration.start_min_points, set()
        for image in images:
            others = [other for other in scene.neighbours(image, -1) if scene.inlier_count(image, other) >= needed]
            chosen = others[:_STRONGEST_PAIRS] + others[-_WIDEST_PAIRS:]
            pairs |= {(min(image, other), max(image, other)) for other in chosen}
        return pairs

    def _is_usable(self, first: int, second: int) -> bool:
        scene = self._scene
        pending = scene.may_register(first) and scene.may_register(second)
        return pending and second in scene.pairs[first] and self._shows_depth.get(second, {}).get(first, True)

    def _try(self, first: int, second: int, *, sure: bool) -> Obstacle:
        if first not in (known := self._shows_depth.setdefault(second, {})):
            known[first] = shows_depth(self._scene, first, second, self.skew_px, self._options)
        if not known[first]:
            return "no_parallax"
        return start_model(self._scene, first, second, self._options, sure=sure)


def _third_images(scene: Reconstruction, first: int, second: int) -> list[int]:
    """Return pending images that match the pair, the best-matched first."""

    def support(other: int) -> int:
        return prod(scene.inlier_count(other, end) for end in (first, second) if end in scene.pairs[other])

    others = {*scene.neighbours(first, -1), *scene.neighbours(second, -1)} - {first, second}
    return sorted(sorted(filter(scene.may_register, others)), key=support, reverse=True)[:_THIRD_IMAGES]


def start_model(scene: Reconstruction, first: int, second: int, options: MappingOptions, *, sure: bool) -> Obstacle:
    """Start a model, or return what stood in the way. A `sure` start has more parallax and a third image."""
    limits = options.registration
    needed = limits.start_sure_points if sure else limits.start_min_points
    angle_deg = limits.start_sure_angle_deg if sure else limits.start_min_angle_deg
    estimate_intrinsics(scene, first, options.seed)
    if scene.arrays.camera[first] != scene.arrays.camera[second]:
        estimate_intrinsics(scene, second, options.seed)
    poses = relative_poses(scene, first, second, options.seed)
    if poses and len(poses[0].angles_deg) < needed:
        return "weak_pair"
    wide = [np.count_nonzero(pose.angles_deg >= angle_deg) >= needed / 2 for pose in poses]
    if not any(wide):
        return "no_parallax"

    with Checkpoint(scene) as before:
        if len(poses) > 1:  # a plane allows two poses, of which only one also suits a third image
            costs = []
            for pose in poses:
                costs.append(_build(scene, first, second, pose, options))
                before.restore()
            if not wide[best := costs.index(min(costs))]:
                return "no_parallax"
            poses = [poses[best]]
        unconfirmed, _ = _build(scene, first, second, poses[0], options)
        if (sure and unconfirmed) or len(scene.observed(first)) < needed / 2:
            before.restore()
            return "weak_pair"
    return ""


def _build(
    scene: Reconstruction, first: int, second: int, pose: RelativePose, options: MappingOptions
) -> tuple[bool, float]:
    """Make the model. Return whether no third image fits it, and how badly the rest does."""
    model = scene.new_model()
    for image, cam_from_world in ((first, np.eye(3, 4)), (second, pose.second_from_first)):
        adopt_intrinsics(scene, image, scene.intrinsics(image))
        scene.register(image, model, cam_from_world)
    triangulate(scene, [first], options.triangulation)
    cost = adjust_window(scene, ids([first, second]), options, _ITERATIONS)
    triangulate(scene, [first], options.triangulation)
    for third in _third_images(scene, first, second):
        if (found := find_correspondences(scene, third).get(model)) is None:
            continue
        localised = localise(scene, third, found, options)
        if localised is not None and len(localised.inliers) >= 2 * options.registration.min_inliers:
            register(scene, third, model, localised, found)
            scene.set_levels(third, 1)
            triangulate(scene, [third], options.triangulation)
            cost = adjust_window(scene, ids([first, second, third]), options, _ITERATIONS)
            return False, cost / max(len(scene.points([first, second, third])), 1)
    return True, cost / max(len(scene.observed(first)), 1)
