"""Prepare matches for poselib's RANSAC, which takes points of an image plane."""

import numpy as np
import poselib

from covimap.nodes.sfm.geometry.transforms import unit

_MIN_FORWARD = np.cos(np.radians(70))  # there, a plane already stretches errors 8.5 times
_DIRECTIONS = 16  # tried as the middle of a view; at random, some lie within 30 degrees of the best

UNIT_CAMERA = poselib.Camera("SIMPLE_PINHOLE", [1.0, 0.0, 0.0], 0, 0)


def evenly(count: int, at_most: int) -> slice:
    """Return a slice that takes at most so many of `count` rows, evenly spaced."""
    return slice(None, None, max(1, -(-count // at_most)))


def on_planes(*sides: np.ndarray) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """Project the matched bearings (n, 3) of one or more cameras into pinhole views that hold most of them.

    Returns the rows that every view holds, their points (m, 2) in each, and each `view_from_cam` (3, 3).
    """
    turns = [np.eye(3)] * len(sides)
    held = np.all([side[:, 2] > _MIN_FORWARD for side in sides], axis=0)
    if not held.all():
        tried = evenly(len(held), _DIRECTIONS)
        around = np.all([side[tried] @ side.T > _MIN_FORWARD for side in sides], axis=0)
        if around[best := around.sum(axis=1).argmax()].sum() > held.sum():
            held, turns = around[best], [_facing(side[tried][best]) for side in sides]
    rows = np.flatnonzero(held)
    turned = [side[rows] @ turn.T for side, turn in zip(sides, turns, strict=True)]
    return rows, [side[:, :2] / side[:, 2:] for side in turned], turns


def _facing(direction: np.ndarray) -> np.ndarray:
    right = unit(np.cross(np.eye(3)[np.abs(direction).argmin()], direction))
    return np.array([right, np.cross(direction, right), direction])
