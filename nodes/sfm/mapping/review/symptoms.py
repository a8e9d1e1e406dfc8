"""Cheap signs that part of a model is wrong: poses at odds with their pairs' own geometry, or matches contradicted."""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.geometry.cameras.projection import bearing
from covimap.nodes.sfm.geometry.estimators.epipolar_fit import essential_matrices, median_errors
from covimap.nodes.sfm.mapping.review.locality import Locality
from covimap.nodes.sfm.scene.arrays import Arrays
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.tracks import error2, position

_SAMPLED = 48  # matches of a pair: six for each freedom of its own geometry
# Of an image's pairs on average. On excerpts of the reference sets every bent model had an image beyond one of these,
# and few sound ones had. A false alarm costs only time.
_MAX_EXCESS = np.log(2.0)
_MAX_CONTRADICTED = 0.15


def suspicion(scene: Reconstruction, images: np.ndarray, max_error_px: float) -> np.ndarray:
    """For each of these images of one model, a figure that is over 1 if its pairs speak against its pose."""
    pairs, inlier_count, bearings, (tested, contradicted) = _sampled_pairs(
        scene, Locality(scene).pairs(images), max_error_px
    )
    poses = scene.arrays.pose[pairs]
    given, own = median_errors(essential_matrices(poses[:, 0], poses[:, 1]), bearings[0], bearings[1])
    excess = np.log((given + 1e-5) / (own + 1e-5))  # a hundredth of a pixel, so that exact copies show none
    signs = np.clip(excess / _MAX_EXCESS, 0, 2), contradicted / np.maximum(tested, _SAMPLED / 3) / _MAX_CONTRADICTED

    def by_image(values: np.ndarray) -> np.ndarray:
        return np.bincount(pairs.ravel(), np.repeat(inlier_count * values, 2), images.max() + 1)[images]

    return np.maximum(*map(by_image, signs)) / np.maximum(by_image(np.ones(len(pairs))), 1)


def contradicted_share(scene: Reconstruction, pairs: list[tuple[int, int]], max_error_px: float) -> float:
    """Of the matches of these pairs, the share whose point on one side misses the other side."""
    _, inlier_count, _, (_, contradicted) = _sampled_pairs(scene, pairs, max_error_px)
    return float(inlier_count @ contradicted) / _SAMPLED / max(inlier_count.sum(), 1)


def _sampled_pairs(
    scene: Reconstruction, wanted: list[tuple[int, int]], max_error_px: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    edges = np.array([(scene.pairs[i][j].start, scene.pairs[i][j].stop) for i, j in wanted], np.int64).reshape(-1, 2)
    edges = edges[edges[:, 1] - edges[:, 0] >= 2 * _SAMPLED]
    pairs, bearings, counts = _sample(scene.arrays, edges, max_error_px)
    return pairs, (edges[:, 1] - edges[:, 0]) // 2, bearings, counts


@kernel
def _sample(a: Arrays, edges: np.ndarray, max_error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By pair: its images; bearings; how many matches have a point, and how many miss it on the other side."""
    pairs, bearings = np.empty((len(edges), 2), np.int64), np.empty((2, len(edges), _SAMPLED, 3))
    counts = np.zeros((2, len(edges)), np.int64)
    for p in range(len(edges)):
        for n in range(_SAMPLED):
            edge = edges[p, 0] + 2 * (n * (edges[p, 1] - edges[p, 0]) // (2 * _SAMPLED))
            tested = contradicted = False
            for side in range(2):
                feature, point = a.target[edge + side], a.point[a.target[edge + 1 - side]]
                pairs[p, side] = a.image[feature]
                ray = bearing(a.intrinsics[a.camera[a.image[feature]]], a.xy[feature, 0], a.xy[feature, 1])
                bearings[side, p, n, 0], bearings[side, p, n, 1], bearings[side, p, n, 2] = ray
                if point >= 0:
                    tested = True
                    contradicted |= not error2(a, feature, position(a, point)) <= max_error**2
            counts[0, p] += tested
            counts[1, p] += contradicted
    return pairs, bearings, counts
