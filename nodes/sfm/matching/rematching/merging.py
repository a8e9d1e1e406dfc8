"""Merge what re-matching finds into the keypoints and matches that a map has."""

import numpy as np

from covimap.nodes.sfm.features.motion_clusters import pairs_within
from covimap.protocol.features import take
from covimap.protocol.messages import Keypoints

_SAME_PIXEL = 1.0  # times the noise of the finer of two features


def keypoint_rows(known: Keypoints, found: Keypoints) -> tuple[np.ndarray, Keypoints]:
    """Return the row (n,) of each found keypoint among the known and the new ones, and those new ones.

    A feature at a known keypoint's pixel is that keypoint, so that its matches reach the points that the map has.
    """
    rows = np.full(len(found.xy), len(known.xy))
    if len(known.xy) and len(found.xy):
        here, there = pairs_within(found.xy, known.xy, _SAME_PIXEL * float(found.noise.max()))
        gaps = np.linalg.norm(found.xy[here] - known.xy[there], axis=1)
        close = gaps <= _SAME_PIXEL * np.minimum(found.noise[here], known.noise[there])
        np.minimum.at(rows, here[close], there[close])  # of two orientations, the first stands for both
    new = np.flatnonzero(rows == len(known.xy))
    rows[new] += np.arange(len(new))
    return rows, take(found, new)


def merge_matches(known: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return the known matches (n, 2), followed by those found whose features are still unmatched."""
    for side in range(2):
        found = found[(found[:, side] >= 0) & ~np.isin(found[:, side], known[:, side])]
        found = found[np.sort(np.unique(found[:, side], return_index=True)[1])]
    return np.concatenate([known, found.astype(known.dtype)])
