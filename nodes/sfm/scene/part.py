"""Copy part of the map into a bundle adjustment problem, and its solution back."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.common.finite import require_finite
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem, TrackObservations
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS, READOUT
from covimap.nodes.sfm.scene.arrays import Arrays
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.tracks import in_keyframe

_CELLS = 4  # per side of an image, over which chosen points are spread: 30 points each at the default quota
_LONG_TRACK = 6  # about a window's images; a longer track ties no more of them


@dataclass(frozen=True)
class Part:
    """The map's ids of the problem's rows."""

    images: np.ndarray
    cameras: np.ndarray
    points: np.ndarray
    problem: Problem

    @property
    def moving(self) -> np.ndarray:
        return self.images[: self.problem.gauge.moving]

    def write_back(self, scene: Reconstruction) -> None:
        require_finite(
            self.problem.pose, self.problem.intrinsics, self.problem.xyz
        )  # so that all is written, or nothing
        scene.set_poses(self.images, self.problem.pose)
        scene.set_intrinsics(self.cameras, self.problem.intrinsics, self.problem.owner != FIXED)
        scene.set_points(self.points, self.problem.xyz)


def gather(
    scene: Reconstruction, moving: np.ndarray, per_image: int | None, loss_scale: float, fixed: np.ndarray | None = None
) -> Part:
    """The points of the `moving` images, as those and all keyframes see them. Lenses are fixed until freed.

    With `per_image`, only so many points are taken that each moving image has about that many, spread over it.
    Those of the images that are `fixed` bring their points too, but hold the gauge.
    """
    a, only_keyframes, free = scene.arrays, bool(scene.arrays.keyframe[moving].all()), len(moving)
    if fixed is not None:
        moving, free = np.concatenate([np.setdiff1d(moving, fixed), fixed]), len(moving) - len(fixed)
    quota = 2**30 if per_image is None else -(-per_image // _CELLS**2)
    points = np.sort(_choose(a, moving, only_keyframes, _longest_first(a, scene.points(moving)), quota))
    images, start, image, features = _observations(a, moving, only_keyframes, points)
    cameras, camera = np.unique(a.camera[images], return_inverse=True)
    problem = Problem(
        pose=a.pose[images],
        camera=camera,
        intrinsics=a.intrinsics[cameras],
        owner=np.full((len(cameras), NUM_PARAMS), FIXED),
        xyz=a.xyz[points],
        observations=observations_of(scene, start, image, features, skewed=a.intrinsics[cameras, READOUT].any()),
        gauge=Gauge(free) if len(images) >= free + 2 or fixed is not None else _aligned_gauge(scene, images, free),
        loss_scale=loss_scale,
    )
    return Part(images, cameras, points, problem)


def observations_of(
    scene: Reconstruction, start: np.ndarray, image: np.ndarray, features: np.ndarray, *, skewed: bool
) -> TrackObservations:
    """Return tracks of these features. Only `skewed` ones let an adjustment change a readout time."""
    a = scene.arrays
    if skewed:
        return TrackObservations(start, image, scene.raw_xy(features), a.weight[features], a.skew[features])
    return TrackObservations(start, image, a.xy[features], a.weight[features])


def frame_holders(scene: Reconstruction, images: np.ndarray) -> np.ndarray:
    """The rows of the images that keep a model's frame in place: the settled ones, if they can hold it."""
    rows = np.flatnonzero(images < scene.settled)
    return rows if len(rows) >= 3 else np.arange(len(images))


def _aligned_gauge(scene: Reconstruction, images: np.ndarray, moving: int) -> Gauge:
    rows = frame_holders(scene, images)
    return Gauge(moving, rows, scene.depth(int(images[rows[0]])))


def _longest_first(a: Arrays, points: np.ndarray) -> np.ndarray:
    """Long tracks tie most images together. Those of one length are shuffled, or the oldest points would win."""
    buckets = 1021
    shuffled = points * 2654435761 % buckets  # Knuth's multiplicative hash
    length = np.minimum(a.length[points], _LONG_TRACK)
    return points[np.argsort(shuffled - buckets * length, kind="stable")]


@inner
def _taking_part(a: Arrays, feature: int, row_of: np.ndarray, only_keyframes: bool) -> int:
    """The first feature of a track, from this one on, that lies in a keyframe or in a moving image."""
    while feature >= 0 and not in_keyframe(a, feature):
        if only_keyframes:
            return -1
        if row_of[a.image[feature]] >= 0:
            break
        feature = a.sibling[feature]
    return feature


@kernel
def _choose(a: Arrays, moving: np.ndarray, only_keyframes: bool, points: np.ndarray, quota: int) -> np.ndarray:
    """The points that two images of the part see, and that fall into a cell of a moving one that is short of them."""
    row_of = np.full(len(a.pose), -1, np.int32)
    for row, image in enumerate(moving):
        row_of[image] = row
    filled = np.zeros((len(moving), _CELLS, _CELLS), np.int64)
    cells = np.empty((len(moving), 3), np.int64)
    chosen, count = np.empty(len(points), np.int64), 0
    for point in points:
        usable, wanted, seen = 0, False, 0
        feature = _taking_part(a, a.head[point], row_of, only_keyframes)
        while feature >= 0:
            image = a.image[feature]
            usable += 1
            if row_of[image] >= 0:
                i = min(max(int(a.xy[feature, 0] / a.size[a.camera[image], 0] * _CELLS), 0), _CELLS - 1)
                j = min(max(int(a.xy[feature, 1] / a.size[a.camera[image], 1] * _CELLS), 0), _CELLS - 1)
                cells[seen, 0], cells[seen, 1], cells[seen, 2] = row_of[image], i, j
                wanted |= filled[row_of[image], i, j] < quota
                seen += 1
            feature = _taking_part(a, a.sibling[feature], row_of, only_keyframes)
        if wanted and usable >= 2:
            chosen[count] = point
            count += 1
            for n in range(seen):
                filled[cells[n, 0], cells[n, 1], cells[n, 2]] += 1
    return chosen[:count]


@kernel
def _observations(
    a: Arrays, moving: np.ndarray, only_keyframes: bool, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The part's images, and `TrackObservations` with features in place of pixels."""
    images, row_of, total = [np.int64(image) for image in moving], np.full(len(a.pose), -1, np.int32), 0
    for row, image in enumerate(moving):
        row_of[image] = row
    for point in points:
        total += a.length[point]
    start, rows, features = np.zeros(len(points) + 1, np.int64), np.empty(total, np.int32), np.empty(total, np.int32)
    count = 0
    for n, point in enumerate(points):
        feature = _taking_part(a, a.head[point], row_of, only_keyframes)
        while feature >= 0:
            image = a.image[feature]
            if row_of[image] < 0:
                row_of[image] = len(images)
                images.append(np.int64(image))
            at = count
            while at > start[n] and rows[at - 1] > row_of[image]:
                rows[at], features[at] = rows[at - 1], features[at - 1]
                at -= 1
            rows[at], features[at] = row_of[image], feature
            count += 1
            feature = _taking_part(a, a.sibling[feature], row_of, only_keyframes)
        start[n + 1] = count
    return np.array(images), start, rows[:count], features[:count]
