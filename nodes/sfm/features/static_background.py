"""Find the static background behind a turntable, from photos that show other sides of the object.

Such photos match only in the background. The camera has not moved far, so the background has only shifted, and yet
the whole middle has changed. A camera that goes so far round an object sees the surroundings change too.
"""

from typing import NamedTuple

import cv2
import numpy as np

from covimap.nodes.sfm.features.motion_clusters import MIN_CLUSTER_SIZE, count_within, near

SWAY = 0.01  # of the diagonal, as the next three; a hand moves a little, and a background has depth
_MAX_SHIFT = 0.15
MARGIN = 0.015  # features this near to a withheld one show part of the same thing, or an overlay's changing digits
CLOSE, _MIN_CLOSE_MATCHES = 0.03, 3  # a true match has so many others this close
_MIN_MATCHES = 2 * MIN_CLUSTER_SIZE
_MIDDLE = 0.4  # of each side
_MIN_DETAIL = 0.05  # the share of the features that lie in the middle, which has 0.16 of the area
_CHANGED = 0.25  # the middle has changed if its rate of matches is under this share of the whole picture's
_SECTORS = 48

Size = tuple[int, int]


class StaticBackground(NamedTuple):
    """The `motion` (2, 3) of the background to the later image, and the pixels (n, 2) there that `matched`."""

    motion: np.ndarray
    matched: np.ndarray


def find_background(before: np.ndarray, after: np.ndarray, features: np.ndarray, size: Size) -> StaticBackground | None:
    """Return the static background in the matches from `before` to `after` (n, 2), if there is one.

    `features` (m, 2) are all that were sought, in the later image.
    """
    diagonal = float(np.hypot(*size))
    if len(after) < _MIN_MATCHES or (detail := in_the_middle(features, size).mean()) < _MIN_DETAIL:
        return None
    motion, inliers = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=SWAY * diagonal, maxIters=100)
    if motion is None or (background := inliers.ravel() > 0).sum() < _MIN_MATCHES:
        return None
    credible, middle = background | _has_close_matches(after, diagonal), in_the_middle(after, size)
    stayed = np.median(np.linalg.norm(after[background] - before[background], axis=1)) < _MAX_SHIFT * diagonal
    changed = middle[credible].mean() < _CHANGED * detail
    if stayed and changed and 2 * background.sum() > credible.sum() and surrounds(after[background], size):
        return StaticBackground(motion, after[background & ~middle])
    return None


def in_background(xy: np.ndarray, matched: np.ndarray, alike: np.ndarray, size: Size) -> np.ndarray:
    """Return which features at `xy` (n, 2) show the background, from where it `matched` or merely looks `alike`.

    The object reaches out from the middle, so all beyond those pixels is background, even if no other photo has it.
    """
    diagonal, alike = float(np.hypot(*size)), np.unique(alike, axis=0)
    known = np.concatenate([matched, alike[_has_close_matches(alike, diagonal)]])
    edge = np.full(_SECTORS, np.inf)
    np.minimum.at(edge, *_polar(known, size))
    sector, distance = _polar(xy, size)
    return near(xy, known, MARGIN * diagonal) | (distance > edge[sector])


def surrounds(xy: np.ndarray, size: Size) -> bool:
    """Return whether some of `xy` (n, 2) lie on each of two opposite sides of the middle."""
    offsets, min_count = xy / size - 0.5, max(MIN_CLUSTER_SIZE / 2, len(xy) / 20)
    sides = np.array([(sign * offsets > _MIDDLE / 2).sum(axis=0) for sign in (1, -1)])
    return bool((sides >= min_count).all(axis=0).any())


def in_the_middle(xy: np.ndarray, size: Size) -> np.ndarray:
    return (np.abs(xy / size - 0.5) < _MIDDLE / 2).all(axis=1)


def _has_close_matches(xy: np.ndarray, diagonal: float) -> np.ndarray:
    return count_within(xy, xy, CLOSE * diagonal) > _MIN_CLOSE_MATCHES


def _polar(xy: np.ndarray, size: Size) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's sector round the image's centre, and its distance from that."""
    x, y = (xy / size - 0.5).T
    return np.floor(np.arctan2(y, x) / (2 * np.pi) * _SECTORS).astype(int) % _SECTORS, np.hypot(x, y)
