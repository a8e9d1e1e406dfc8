"""Guided matching: look for a feature where nearby verified matches predict it, and apply the ratio test only there."""

import numpy as np
from scipy.spatial import KDTree

from covimap.nodes.sfm.geometry.descriptor_matching import distances_to
from covimap.protocol.messages import Features

_SEEDS = 5  # verified matches that predict a position
_RIVALS = 24  # features round that position
# Shares of the image's diagonal: how far from a seed a position is predicted, and how far off it may be beside one.
_REACH, _SLACK = 0.2, 0.01
_SLACK_GROWTH = 0.25  # of the distance to the nearest seed, for a change of depth
_FARTHER = 1.25  # times the 90th percentile of the seeds' descriptor distances


def guided_matches(first: Features, second: Features, seeds: np.ndarray, max_ratio: float) -> np.ndarray:
    """Return the `seeds` (m, 2), followed by further matches as rows of the features, which are yet to be verified."""
    a, b = first.keypoints.xy, second.keypoints.xy
    if len(seeds) < _SEEDS or len(b) < _RIVALS:
        return seeds
    lifted, diagonal = np.column_stack([a, np.ones(len(a))]), np.linalg.norm(np.ptp(b, axis=0))
    warped = lifted @ np.linalg.lstsq(lifted[seeds[:, 0]], b[seeds[:, 1]])[0]
    gaps, nearest = KDTree(warped[seeds[:, 0]]).query(warped, _SEEDS)
    rows = np.setdiff1d(np.flatnonzero(gaps[:, 0] < _REACH * diagonal), seeds[:, 0])
    offsets = b[seeds[:, 1]] - warped[seeds[:, 0]]
    misses, rivals = KDTree(b).query(warped[rows] + np.median(offsets[nearest[rows]], axis=1), _RIVALS)

    def measure(own: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.sqrt(distances_to(first.descriptors[own], second.descriptors, columns), dtype=np.float32)

    distances, usual = measure(rows, rivals), np.quantile(measure(seeds[:, 0], seeds[:, 1:]), 0.9)
    best = np.arange(len(rows)), distances.argmin(axis=1)
    clear = distances[best] < np.minimum(max_ratio * np.partition(distances, 1)[:, 1], _FARTHER * usual)
    clear &= misses[best] < _SLACK * diagonal + _SLACK_GROWTH * gaps[rows, 0]
    found = np.column_stack([rows, rivals[best]])[clear]
    return np.concatenate([seeds, found[np.argsort(distances[best][clear], kind="stable")]])
