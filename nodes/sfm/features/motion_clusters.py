"""Tell what moves with the camera from the scene, by where both lie in two pictures of one camera.

A body is a group of matches that one small shift, turn and scaling of the picture explains. It is attached if the rest
of the picture has gone its own way. Lengths are in the pixels that the positions were measured in. The limits were
tuned on a few sets of each kind.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

FIT_PX = 1.5
MIN_BODY = 8
_BLUR_PX = 4.0  # what misses a body by less than this is neither part of it nor clearly something else
_STILL_PX = 0.5
_SHAKE = 0.006  # of the diagonal, as the next two
_DRIFT = 0.06
_CELL = 0.05
_MIN_MOVING = 20  # matches, of a motion or of a body that drifts
_TRIES = 2  # bodies sought in one search
_STEP = 3  # times as many matches fit a body as just miss it, round each of its members
_MIN_COMPANY = 4  # members within a cell's width of each other, in a body that moves
_FAMILIAR = 0.25  # the share of a body that was attached before
_MAX_COVER = 0.4  # of the picture; a larger body is a backdrop if something turns before it, and else the scene
_EARNED, _MAX_CREDIT = 3, 60  # comparisons that a proof lasts for, and that many proofs do
_WIDER = 1.5  # times that the scene spreads further than a body that drifts
_AGREE_PX, _WORSE = 0.4, 2.5  # a joint fit fails if it is over this, and so many times that of the scene alone
_GAP = 0.4  # of the difference between two motions
_MOST = 0.7
_MIN_TURN = 0.1  # the share of an object's motion that sliding across the picture does not explain


class Matches(NamedTuple):
    """Positions (n, 2) in two pictures, their relative `noise`, and the `credit` (n,) that earlier bodies gave them."""

    before: np.ndarray
    after: np.ndarray
    noise: np.ndarray | float
    credit: np.ndarray


class Body(NamedTuple):
    """The matches with `credit` (n,) uint8 are its members. `motion` (2, 3) takes them to the later picture.

    A vehicle ahead can pass for scene on a straight road. So each proof earns credit, and each comparison without one
    spends some. What was taken for attached by chance soon has none.
    """

    credit: np.ndarray
    motion: np.ndarray


def attached_bodies(matches: Matches, features: np.ndarray, diagonal: float) -> list[Body]:
    """`features` (m, 2) are all that were sought again, found or not."""
    return list(_Comparison(matches, features, diagonal).bodies())


def moved(xy: np.ndarray, motion: np.ndarray) -> np.ndarray:
    return xy @ motion[:, :2].T + motion[:, 2]


def near(xy: np.ndarray, others: np.ndarray, radius: float) -> np.ndarray:
    """Which of `xy` (n, 2) have one of `others` (m, 2) within `radius`."""
    found = np.zeros(len(xy), bool)
    found[neighbours(xy, others, radius)[0]] = True
    return found


def neighbours(xy: np.ndarray, others: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of all pairs of one of `xy` (n, 2) and one of `others` (m, 2) that lie within `radius`."""
    # On one line, bands of the picture lie end to end. A circle touches two of them.
    band, length = 2 * radius, 1e6
    line = np.floor(others[:, 1] / band) * length + others[:, 0].astype(float)
    first = np.floor((xy[:, 1] - radius) / band) * length + xy[:, 0].astype(float)
    order, asked = np.argsort(line), np.argsort(first)  # a search is several times faster for rising values
    centres = np.concatenate([first[asked], first[asked] + length])
    start, end = np.searchsorted(line[order], [centres - radius, centres + radius])
    counts = end - start
    rows = np.repeat(np.tile(asked, 2), counts)
    columns = order[np.arange(len(rows)) + np.repeat(end - np.cumsum(counts), counts)]
    close = _lengths(xy[rows] - others[columns]) <= radius
    return rows[close], columns[close]


class _Comparison:
    def __init__(self, matches: Matches, features: np.ndarray, diagonal: float) -> None:
        self._before, self._after, self._noise, self._credit = matches
        self._known = matches.credit > 0
        self._features, self._diagonal = features, diagonal
        self._shift = _lengths(matches.after - matches.before)
        self._open = np.ones(len(self._shift), bool)  # not yet given to an attached body

    def bodies(self) -> Iterator[Body]:
        slow = self._shift < _DRIFT * self._diagonal
        for motion in self._motions(slow & self._known, MIN_BODY):
            yield from self._judged(motion)
        yield from self._judged(np.eye(2, 3))
        if self._is_backdrop(~self._open):  # what is left is the object, which a search would take for a vehicle
            return
        whole = cache(lambda: self._has_moved_as_a_whole(slow))
        for motion in self._motions(slow, _MIN_MOVING):
            if self._stands_apart(self._misfit(motion)) or not whole():
                yield from self._judged(motion)

    def _is_backdrop(self, taken: np.ndarray) -> bool:
        if not (taken.any() and self._open.any()):
            return False
        return bool((self._after[taken].std(axis=0) > self._after[self._open].std(axis=0)).all())

    def _motions(self, among: np.ndarray, min_count: int) -> Iterator[np.ndarray]:
        for _ in range(_TRIES):
            among = among & self._open
            if among.sum() < min_count or (motion := _similarity(self._before[among], self._after[among])) is None:
                return
            among &= self._misfit(motion) > _BLUR_PX
            yield motion

    def _stands_apart(self, misfit: np.ndarray) -> bool:
        """Whether next to nothing moves in a way between the body's and the rest's, as in a bend of the road."""
        members, others = misfit < FIT_PX, misfit[np.isfinite(misfit) & (misfit > _BLUR_PX)]
        if not (members.any() and len(others)):
            return bool(members.any())
        gap = _GAP * np.median(others)
        return bool(gap > max(_BLUR_PX, np.median(self._shift[members])) and (others < gap).sum() < members.sum() / 10)

    def _has_moved_as_a_whole(self, slow: np.ndarray) -> bool:
        """This spares most pictures the search for bodies."""
        rows = np.flatnonzero(self._open)
        if (self._shift[rows] > _SHAKE * self._diagonal).sum() < max(_MIN_MOVING, len(rows) / 4):
            return False
        return bool(slow[rows[~self._epipolar(rows)]].sum() < _MIN_MOVING)

    def _epipolar(self, rows: np.ndarray) -> np.ndarray:
        try:
            _, mask = cv2.findFundamentalMat(self._before[rows], self._after[rows], cv2.USAC_FAST, FIT_PX, 0.99, 300)
        except cv2.error:  # USAC asserts on some degenerate sets
            mask = None
        return np.zeros(len(rows), bool) if mask is None else mask.ravel() > 0

    def _judged(self, motion: np.ndarray) -> Iterator[Body]:
        misfit = self._misfit(motion)
        members = self._members(misfit)
        if members.sum() < MIN_BODY:
            return
        proven = self._is_proven(members, misfit)
        credit = np.minimum(self._credit + _EARNED, _MAX_CREDIT) if proven else self._credit_left(members)
        if (credit := credit * members).any():
            self._open &= misfit > _BLUR_PX
            yield Body(credit.astype(np.uint8), motion)

    def _misfit(self, motion: np.ndarray) -> np.ndarray:
        return np.where(self._open, _lengths(moved(self._before, motion) - self._after) / self._noise, np.inf)

    def _members(self, misfit: np.ndarray) -> np.ndarray:
        """A body ends with a step. Towards the horizon, or the point that a car heads for, motion only fades."""
        members, fringe = misfit < FIT_PX, (misfit >= FIT_PX) & (misfit <= _BLUR_PX)
        if (count := members.sum()) < MIN_BODY:
            return members
        xy, radius, known = self._after[members], _CELL * self._diagonal, self._known[members]
        company, doubt = (
            np.bincount(neighbours(xy, self._after[rows], radius)[0], minlength=count) for rows in (members, fringe)
        )
        min_company = 1 if np.median(self._shift[members]) < _STILL_PX else _MIN_COMPANY
        members[members] = (company >= min_company) & (company > np.where(known, 1, _STEP) * doubt)
        return members & (self._is_familiar(members) or members.sum() >= count / 2)

    def _is_familiar(self, members: np.ndarray) -> bool:
        return bool(self._known[members].sum() >= max(MIN_BODY, _FAMILIAR * members.sum()))

    def _is_proven(self, members: np.ndarray, misfit: np.ndarray) -> bool:
        shift, cover = float(np.median(self._shift[members])), self._cover(members)
        still, shaking, familiar = shift < _STILL_PX, shift < _SHAKE * self._diagonal, self._is_familiar(members)
        if not (familiar or members.sum() >= _MIN_MOVING or (still and self._stands_apart(misfit))):
            return False
        if (scene := self._rigid(self._open & (misfit > _BLUR_PX) & (self._shift > FIT_PX))) is None:
            return shaking and cover <= _MAX_COVER
        if cover > _MAX_COVER and not self._turns_in_the_middle(scene):
            return False
        if still:
            return not self._has_a_still_horizon(scene)
        if not (shaking or self._is_surrounded(members, scene)):
            return False
        return self._conflict(members, scene, strictly=self._stands_apart(misfit))

    def _credit_left(self, members: np.ndarray) -> np.ndarray:
        """Keeping its place costs a body nothing, and wins it no members: the whole camera may be at rest."""
        if (known := members & self._known).sum() < MIN_BODY:
            return np.zeros_like(self._credit)
        credit, shift = int(np.median(self._credit[known])), np.median(self._shift[members])
        if shift < (_SHAKE * self._diagonal if credit > _EARNED else _STILL_PX):
            return self._credit
        lasts = self._is_familiar(members) and self._cover(members) <= _MAX_COVER
        return np.full_like(self._credit, credit - 1 if lasts else 0)

    def _cover(self, members: np.ndarray) -> float:
        """The share of the picture's textured cells that a body has a feature in."""
        mine, textured = (
            len(np.unique(xy // (_CELL * self._diagonal) @ (1, 1000))) for xy in (self._after[members], self._features)
        )
        return mine / max(textured, 1)

    def _rigid(self, rest: np.ndarray) -> np.ndarray | None:
        """The rows of the matches that one motion explains, if they are many and most."""
        rows = np.flatnonzero(rest)
        if len(rows) < _MIN_MOVING:
            return None
        inliers = rows[self._epipolar(rows)]
        return inliers if len(inliers) >= max(_MIN_MOVING, len(rows) / 2) else None

    def _has_a_still_horizon(self, scene: np.ndarray) -> bool:
        """Whether the camera moved without turning. That takes depth to tell: a pan looks like a step sideways."""
        before, after = self._before[scene], self._after[scene]
        a, b = (np.column_stack([xy / self._diagonal, np.ones(len(xy))]) for xy in (before, after))
        heading = np.linalg.svd(np.cross(a, b), full_matrices=False)[2][-1]
        lines = np.cross(a, heading)
        if np.median(np.abs((lines * b).sum(axis=1)) / (_lengths(lines) + 1e-12)) * self._diagonal > _STILL_PX / 2:
            return False
        _, flat = cv2.findHomography(before, after, cv2.RANSAC, _BLUR_PX, maxIters=50)
        return flat is None or flat.mean() < _MOST

    def _is_surrounded(self, members: np.ndarray, scene: np.ndarray) -> bool:
        """Of two things that move, the scene is the one that spans more of the picture."""
        own, other = (np.linalg.norm(self._after[rows].std(axis=0)) for rows in (members, scene))
        return bool(other > _WIDER * own and 2 * len(scene) > members.sum())

    def _turns_in_the_middle(self, rows: np.ndarray) -> bool:
        """As on a turntable, and unlike what passes a camera that stands still."""
        before, after = self._before[rows], self._after[rows]
        low, high = np.quantile(self._features, [0.01, 0.99], axis=0)
        aside = np.abs(np.median(after, axis=0) - (low + high) / 2) > (high - low) / 3
        if len(rows) < 2 * _MIN_MOVING or aside.any():
            return False
        before, after = (xy - np.median(xy, axis=0) for xy in (before, after))
        growth = np.median(_lengths(after)) / max(np.median(_lengths(before)), 1)
        return bool(np.quantile(_lengths(growth * before - after), _MOST) > _MIN_TURN * np.median(self._shift[rows]))

    def _conflict(self, members: np.ndarray, scene: np.ndarray, *, strictly: bool) -> bool:
        """Whether no epipolar geometry explains most of both or, `strictly`, both nearly as well as the scene alone."""
        groups = [rows[np.linspace(0, len(rows) - 1, 100).astype(int)] for rows in (np.flatnonzero(members), scene)]
        both = np.concatenate(groups)
        if not strictly:
            return bool(self._epipolar(both).reshape(2, -1).mean(axis=1).min() < _MOST)
        together = np.median(self._residuals(both).reshape(2, -1), axis=1).max()
        return bool(together > max(_AGREE_PX, _WORSE * np.median(self._residuals(scene))))

    def _residuals(self, rows: np.ndarray) -> np.ndarray:
        """Distances from the epipolar lines of a least-squares fit."""
        before, after = self._before[rows], self._after[rows]
        matrix, _ = cv2.findFundamentalMat(before, after, cv2.FM_8POINT)
        if matrix is None:
            return np.zeros(len(rows))
        lines = cv2.computeCorrespondEpilines(before, 1, matrix)[:, 0]
        return np.abs((lines[:, :2] * after).sum(axis=1) + lines[:, 2])


def _similarity(before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
    return cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=FIT_PX, maxIters=100)[0]


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.hypot(vectors[:, 0], vectors[:, 1])
