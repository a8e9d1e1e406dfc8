"""Match two images and keep what one epipolar geometry explains."""

from functools import partial

import numpy as np

from covimap.nodes.common.workers.devices import compute
from covimap.nodes.geometry.estimators.two_lenses import Side, explain
from covimap.nodes.matching.descriptors import match
from covimap.nodes.matching.options import PairOptions
from covimap.protocol.messages import NO_PAIR, UNKNOWN_LENSES, Features, Lens, Pair

_MAX_EXTENT = 2.5  # focal lengths, as in a wide pinhole; a small share of a whole panorama is a long step


def match_pair(
    first: Features, second: Features, options: PairOptions, lenses: tuple[Lens, Lens] = UNKNOWN_LENSES
) -> Pair:
    matches = compute(options.device, partial(match, first.descriptors, second.descriptors, options.max_ratio))
    for side, features in enumerate((first, second)):
        matches[:, side] = _first_at_its_place(features.keypoints.xy)[matches[:, side]]
        matches = matches[np.unique(matches[:, side], return_index=True)[1]]
    if len(matches) < options.min_inliers:
        return NO_PAIR
    a, b = first.keypoints.xy[matches[:, 0]], second.keypoints.xy[matches[:, 1]]

    # Each image is verified in the pixels that it was described in.
    sides = Side(a, first.keypoints.noise.min(), lenses[0]), Side(b, second.keypoints.noise.min(), lenses[1])
    explained = explain(*sides, options.max_error_px, options.seed)
    inliers = np.flatnonzero(explained.inliers)
    if len(inliers) < max(options.min_inliers, options.min_inlier_share * len(matches)):
        return NO_PAIR
    widest = _MAX_EXTENT * explained.focal_px * sides[0].reduction
    extent = min(float(np.linalg.norm(np.ptp(first.keypoints.xy, axis=0))), widest)
    motion = np.quantile(np.linalg.norm(a[inliers] - b[inliers], axis=1), 0.9) / extent
    return Pair(matches[inliers].astype(np.uint16), float(motion))


def _first_at_its_place(xy: np.ndarray) -> np.ndarray:
    """A feature with two orientations is described twice. The first stands for both."""
    _, first, place = np.unique(np.ascontiguousarray(xy).view(np.int64).ravel(), return_index=True, return_inverse=True)
    return first[place]
