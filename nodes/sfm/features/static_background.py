"""Know the room behind a turntable from photos that show other sides of the object, and so match only in the room.

The camera has not left its spot, so the room has only shifted, and yet nothing in the middle is as it was. A camera
that goes so far round an object that it no longer matches sees the surroundings change too.
"""

from typing import NamedTuple

import cv2
import numpy as np

from covimap.nodes.sfm.features.motion_clusters import MIN_BODY, near, neighbours

SWAY = 0.01  # of the diagonal, as the next three; a hand moves a little, and a room has depth
_MAX_SHIFT = 0.15
_MARGIN = 0.015
_CLOSE, _CROWD = 0.03, 3  # a true match has so many others this close
_MIN_MATCHES = 2 * MIN_BODY
_MIDDLE = 0.4  # of each side
_MIN_DETAIL = 0.05  # the share of the features that lie in the middle, which has 0.16 of the area
_CHANGED = 0.25  # of the matches that the middle would have at the picture's rate
_SECTORS = 48

Size = tuple[int, int]


class Room(NamedTuple):
    """The `motion` (2, 3) that takes it to the later picture, and the places (n, 2) there that `matched`."""

    motion: np.ndarray
    matched: np.ndarray


def find_room(before: np.ndarray, after: np.ndarray, features: np.ndarray, size: Size) -> Room | None:
    """In the matches from `before` to `after` (n, 2). `features` (m, 2) are all that were sought, in the later one."""
    diagonal = float(np.hypot(*size))
    if len(after) < _MIN_MATCHES or (detail := in_the_middle(features, size).mean()) < _MIN_DETAIL:
        return None
    motion, inliers = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=SWAY * diagonal, maxIters=100)
    if motion is None or (room := inliers.ravel() > 0).sum() < _MIN_MATCHES:
        return None
    true, middle = room | _crowded(after, diagonal), in_the_middle(after, size)
    stayed = np.median(np.linalg.norm(after[room] - before[room], axis=1)) < _MAX_SHIFT * diagonal
    changed = middle[true].mean() < _CHANGED * detail
    if stayed and changed and 2 * room.sum() > true.sum() and surrounds(after[room], size):
        return Room(motion, after[room & ~middle])
    return None


def in_the_room(xy: np.ndarray, matched: np.ndarray, alike: np.ndarray, size: Size) -> np.ndarray:
    """Which features at `xy` (n, 2) show the room. It has `matched` in some places, and merely looks `alike` in others.

    The object reaches out from the middle, so what lies beyond those places is room too, even if no other photo has it.
    """
    diagonal, alike = float(np.hypot(*size)), np.unique(alike, axis=0)
    known = np.concatenate([matched, alike[_crowded(alike, diagonal)]])
    edge = np.full(_SECTORS, np.inf)
    np.minimum.at(edge, *_polar(known, size))
    sector, distance = _polar(xy, size)
    return near(xy, known, _MARGIN * diagonal) | (distance > edge[sector])


def surrounds(xy: np.ndarray, size: Size) -> bool:
    """Whether some of `xy` (n, 2) lie on each of two opposite sides of the middle."""
    offsets, least = xy / size - 0.5, max(MIN_BODY / 2, len(xy) / 20)
    sides = np.array([(sign * offsets > _MIDDLE / 2).sum(axis=0) for sign in (1, -1)])
    return bool((sides >= least).all(axis=0).any())


def in_the_middle(xy: np.ndarray, size: Size) -> np.ndarray:
    return (np.abs(xy / size - 0.5) < _MIDDLE / 2).all(axis=1)


def _crowded(xy: np.ndarray, diagonal: float) -> np.ndarray:
    return np.bincount(neighbours(xy, xy, _CLOSE * diagonal)[0], minlength=len(xy)) > _CROWD


def _polar(xy: np.ndarray, size: Size) -> tuple[np.ndarray, np.ndarray]:
    """The sector round the picture's centre, and the distance from that."""
    x, y = (xy / size - 0.5).T
    return np.floor(np.arctan2(y, x) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS, np.hypot(x, y)
