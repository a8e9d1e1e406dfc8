"""A bundle adjustment problem: a copy of part of the map, which a solver may work on in any thread."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.common.compilation.jit import kernel
from covimap.nodes.mapping.map.arrays import Arrays
from covimap.nodes.mapping.map.lens import CX, CY, TERMS
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.map.tracks import in_keyframe

_CELLS = 4  # per side of an image, over which chosen points are spread
_LONG_TRACK = 6


@dataclass
class Problem:
    """Minimise Cauchy losses of weighted reprojection errors, plus squared deviations of lenses from their priors.

    The first `moving` images move. Point p has observations `start[p]` to `start[p + 1]`, in the order of the images.
    """

    images: np.ndarray
    moving: int
    pose: np.ndarray
    camera: np.ndarray  # by image, a row of `cameras`

    cameras: np.ndarray
    models: list[str]
    lens: np.ndarray
    lens_free: np.ndarray  # (cameras, TERMS) bool
    prior: np.ndarray  # (cameras, TERMS)
    prior_weight: np.ndarray  # (cameras, TERMS), 1 / standard deviation

    points: np.ndarray
    xyz: np.ndarray
    start: np.ndarray

    image: np.ndarray  # by observation, a row of `images`
    xy: np.ndarray
    weight: np.ndarray

    loss_scale: float


def gather(scene: Scene, moving: np.ndarray, per_image: int | None, loss_scale: float) -> Problem:
    """The points of the `moving` keyframes, as all keyframes see them. Lenses are fixed until freed.

    With `per_image`, only so many points are taken that each moving image has about that many, spread over it.
    """
    a = scene.a
    points = scene.points(moving)
    quota = 2**30 if per_image is None else -(-per_image // _CELLS**2)
    # Long tracks tie most images together. The hash keeps ties from favouring the oldest points.
    order = np.argsort((points * 2654435761 % 1021) - 1021 * np.minimum(a.length[points], _LONG_TRACK), kind="stable")
    chosen = np.sort(_choose(a, moving, points[order], quota))
    images, start, image, features = _observations(a, moving, chosen)
    cameras, camera = np.unique(a.camera[images], return_inverse=True)
    return Problem(
        images=images,
        moving=len(moving),
        pose=a.pose[images],
        camera=camera,
        cameras=cameras,
        models=[scene.calibrations[c].camera.model for c in cameras],
        lens=a.lens[cameras],
        lens_free=np.zeros((len(cameras), TERMS), bool),
        prior=np.zeros((len(cameras), TERMS)),
        prior_weight=np.zeros((len(cameras), TERMS)),
        points=chosen,
        xyz=a.xyz[chosen],
        start=start,
        image=image,
        xy=a.xy[features],
        weight=a.weight[features],
        loss_scale=loss_scale,
    )


@kernel
def _choose(a: Arrays, moving: np.ndarray, points: np.ndarray, quota: int) -> np.ndarray:
    """The points that two keyframes see, and that fall into a cell of a moving image that is short of them."""
    for row, image in enumerate(moving):
        a.tally[image] = row + 1
    filled = np.zeros((len(moving), _CELLS, _CELLS), np.int64)
    cells = np.empty((len(moving), 3), np.int64)
    chosen, count = np.empty(len(points), np.int64), 0
    for point in points:
        usable, wanted, seen, feature = 0, False, 0, a.head[point]
        while in_keyframe(a, feature):
            image = a.image[feature]
            usable += 1
            if a.tally[image]:
                lens = a.lens[a.camera[image]]
                i = min(max(int(a.xy[feature, 0] / (2 * lens[CX]) * _CELLS), 0), _CELLS - 1)
                j = min(max(int(a.xy[feature, 1] / (2 * lens[CY]) * _CELLS), 0), _CELLS - 1)
                cells[seen, 0], cells[seen, 1], cells[seen, 2] = a.tally[image] - 1, i, j
                wanted |= filled[a.tally[image] - 1, i, j] < quota
                seen += 1
            feature = a.sibling[feature]
        if wanted and usable >= 2:
            chosen[count] = point
            count += 1
            for n in range(seen):
                filled[cells[n, 0], cells[n, 1], cells[n, 2]] += 1
    for image in moving:
        a.tally[image] = 0
    return chosen[:count]


@kernel
def _observations(
    a: Arrays, moving: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    images, total = [np.int64(image) for image in moving], 0
    for row, image in enumerate(moving):
        a.tally[image] = row + 1
    for point in points:
        total += a.length[point]
    start, rows, features = np.zeros(len(points) + 1, np.int64), np.empty(total, np.int32), np.empty(total, np.int32)
    count = 0
    for n, point in enumerate(points):
        feature = a.head[point]
        while in_keyframe(a, feature):
            image = a.image[feature]
            if a.tally[image] == 0:
                images.append(np.int64(image))
                a.tally[image] = len(images)
            at = count
            while at > start[n] and rows[at - 1] >= a.tally[image]:
                rows[at], features[at] = rows[at - 1], features[at - 1]
                at -= 1
            rows[at], features[at] = a.tally[image] - 1, feature
            count += 1
            feature = a.sibling[feature]
        start[n + 1] = count
    for image in images:
        a.tally[image] = 0
    return np.array(images), start, rows[:count], features[:count]
