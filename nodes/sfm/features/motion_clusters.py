"""Tell camera-fixed features from the scene, by their motion between two images of one camera.

A motion cluster is a group of matches that one small 2D similarity explains. It is camera-fixed if the rest of the
image has moved otherwise. Lengths are in the pixels that the positions were measured in. The limits were tuned on a
few sets of each kind.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

FIT_PX = 1.5
MIN_CLUSTER_SIZE = 8
_AMBIGUOUS_PX = 4.0  # a match that misses a cluster's motion by less is neither a member nor clearly something else
_STILL_PX = 0.5
_SHAKE = 0.006  # of the diagonal, as the next two
_DRIFT = 0.06
_CELL = 0.05
_MIN_MOVING = 20  # matches, of a scene's motion or of a cluster that drifts
_TRIES = 2  # clusters sought in one search
_EDGE_RATIO = 3  # round each member, so many times as many matches must fit the cluster as narrowly miss it
_MIN_SUPPORT = 4  # members within a cell's width of each other, in a cluster that moves
_MIN_KNOWN_SHARE = 0.25  # the share of a cluster that was camera-fixed before
_MAX_COVER = 0.4  # of the image; a larger cluster is a static background if an object turns before it, else the scene
_CREDIT_EARNED, _MAX_CREDIT = 3, 60  # comparisons that one confirmation lasts for, and that any number of them do
_WIDER = 1.5  # the least ratio of the scene's spread in the image to that of a cluster that drifts
_AGREE_PX, _WORSE = 0.4, 2.5  # a joint fit fails with a residual over this, and over so many times the scene's own
_GAP = 0.4  # of the difference between two motions
_MOST = 0.7
_MIN_TURN = 0.1  # the share of an object's motion that sliding across the image does not explain


class MotionMatches(NamedTuple):
    """Pixels (n, 2) in two images, their relative `noise`, and the `credit` (n,) from earlier `MotionCluster`s."""

    before: np.ndarray
    after: np.ndarray
    noise: np.ndarray | float
    credit: np.ndarray


class MotionCluster(NamedTuple):
    """A camera-fixed cluster, whose members have `credit` (n,) uint8. `motion` (2, 3) maps them to the later image.

    On a straight road a vehicle ahead moves like the scene. So each confirmation earns credit, and each comparison
    without one spends some. A cluster that was confirmed by chance soon has none.
    """

    credit: np.ndarray
    motion: np.ndarray


def camera_fixed_clusters(matches: MotionMatches, features: np.ndarray, diagonal: float) -> list[MotionCluster]:
    """Return the camera-fixed clusters. `features` (m, 2) are all that were sought again, matched or not."""
    return list(_ClusterSearch(matches, features, diagonal).clusters())


def apply_affine(xy: np.ndarray, motion: np.ndarray) -> np.ndarray:
    return xy @ motion[:, :2].T + motion[:, 2]


def pairs_within(xy: np.ndarray, others: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of all pairs of one of `xy` (n, 2) and one of `others` (m, 2) that lie within `radius`."""
    # Horizontal bands of the image are laid end to end on one line. A circle touches two of them.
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


def count_within(xy: np.ndarray, others: np.ndarray, radius: float) -> np.ndarray:
    """Return for each of `xy` (n, 2) how many of `others` (m, 2) lie within `radius`."""
    return np.bincount(pairs_within(xy, others, radius)[0], minlength=len(xy))


def near(xy: np.ndarray, others: np.ndarray, radius: float) -> np.ndarray:
    """Return which of `xy` (n, 2) have one of `others` (m, 2) within `radius`."""
    return count_within(xy, others, radius) > 0


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.hypot(vectors[:, 0], vectors[:, 1])


class _ClusterSearch:
    """The search for clusters in one pair of images. A `misfit` (n,) is each match's distance from a motion."""

    def __init__(self, matches: MotionMatches, features: np.ndarray, diagonal: float) -> None:
        self._before, self._after, self._noise, self._credit = matches
        self._known = matches.credit > 0
        self._features, self._diagonal = features, diagonal
        self._shift = _lengths(matches.after - matches.before)
        self._unassigned = np.ones(len(self._shift), bool)  # not yet given to a camera-fixed cluster

    def clusters(self) -> Iterator[MotionCluster]:
        slow = self._shift < _DRIFT * self._diagonal
        for motion in self._motions(slow & self._known, MIN_CLUSTER_SIZE):
            yield from self._cluster_of(motion)
        yield from self._cluster_of(np.eye(2, 3))
        if self._found_background():  # what is left is the object, which a search would take for a vehicle
            return
        whole = cache(lambda: self._has_moved_as_a_whole(slow))
        for motion in self._motions(slow, _MIN_MOVING):
            if self._is_separated(self._misfit(motion)) or not whole():
                yield from self._cluster_of(motion)

    def _found_background(self) -> bool:
        taken = ~self._unassigned
        if not (taken.any() and self._unassigned.any()):
            return False
        return bool((self._after[taken].std(axis=0) > self._after[self._unassigned].std(axis=0)).all())

    def _motions(self, among: np.ndarray, min_count: int) -> Iterator[np.ndarray]:
        for _ in range(_TRIES):
            among = among & self._unassigned
            if among.sum() < min_count:
                return
            before, after = self._before[among], self._after[among]
            motion, _ = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=FIT_PX, maxIters=100)
            if motion is None:
                return
            among &= self._misfit(motion) > _AMBIGUOUS_PX
            yield motion

    def _is_separated(self, misfit: np.ndarray) -> bool:
        """Return whether a gap separates the cluster's motion from the rest's, as for a vehicle ahead in a bend."""
        members, others = misfit < FIT_PX, misfit[np.isfinite(misfit) & (misfit > _AMBIGUOUS_PX)]
        if not (members.any() and len(others)):
            return bool(members.any())
        gap = _GAP * np.median(others)
        is_wide = gap > max(_AMBIGUOUS_PX, np.median(self._shift[members]))
        return bool(is_wide and (others < gap).sum() < members.sum() / 10)

    def _has_moved_as_a_whole(self, slow: np.ndarray) -> bool:
        """Return whether one epipolar geometry explains the motion, which spares most images the search."""
        rows = np.flatnonzero(self._unassigned)
        if (self._shift[rows] > _SHAKE * self._diagonal).sum() < max(_MIN_MOVING, len(rows) / 4):
            return False
        return bool(slow[rows[~self._epipolar_inliers(rows)]].sum() < _MIN_MOVING)

    def _epipolar_inliers(self, rows: np.ndarray) -> np.ndarray:
        try:
            _, mask = cv2.findFundamentalMat(self._before[rows], self._after[rows], cv2.USAC_FAST, FIT_PX, 0.99, 300)
        except cv2.error:  # USAC asserts on some degenerate sets
            mask = None
        return np.zeros(len(rows), bool) if mask is None else mask.ravel() > 0

    def _cluster_of(self, motion: np.ndarray) -> Iterator[MotionCluster]:
        """Yield the cluster that this motion explains, if it is confirmed as camera-fixed or has credit left."""
        misfit = self._misfit(motion)
        members = self._members(misfit)
        if members.sum() < MIN_CLUSTER_SIZE:
            return
        confirmed = self._is_confirmed(members, misfit)
        credit = np.minimum(self._credit + _CREDIT_EARNED, _MAX_CREDIT) if confirmed else self._credit_left(members)
        if (credit := credit * members).any():
            self._unassigned &= misfit > _AMBIGUOUS_PX
            yield MotionCluster(credit.astype(np.uint8), motion)

    def _misfit(self, motion: np.ndarray) -> np.ndarray:
        distances = _lengths(apply_affine(self._before, motion) - self._after)
        return np.where(self._unassigned, distances / self._noise, np.inf)

    def _members(self, misfit: np.ndarray) -> np.ndarray:
        """Return the cluster's members (n,) bool, where its motion ends at a sharp edge.

        Towards the horizon, or the focus of expansion, the scene's motion only fades.
        """
        members, fringe = misfit < FIT_PX, (misfit >= FIT_PX) & (misfit <= _AMBIGUOUS_PX)
        if (count := members.sum()) < MIN_CLUSTER_SIZE:
            return members
        xy, radius, known = self._after[members], _CELL * self._diagonal, self._known[members]
        support, near_misses = count_within(xy, xy, radius), count_within(xy, self._after[fringe], radius)
        min_support = 1 if np.median(self._shift[members]) < _STILL_PX else _MIN_SUPPORT
        members[members] = (support >= min_support) & (support > np.where(known, 1, _EDGE_RATIO) * near_misses)
        return members & (self._was_camera_fixed(members) or members.sum() >= count / 2)

    def _was_camera_fixed(self, members: np.ndarray) -> bool:
        return bool(self._known[members].sum() >= max(MIN_CLUSTER_SIZE, _MIN_KNOWN_SHARE * members.sum()))

    def _is_confirmed(self, members: np.ndarray, misfit: np.ndarray) -> bool:
        """Return whether this pair of images alone shows the cluster to be camera-fixed."""
        shift, cover = float(np.median(self._shift[members])), self._coverage(members)
        still, shaking, known = shift < _STILL_PX, shift < _SHAKE * self._diagonal, self._was_camera_fixed(members)
        if not (known or members.sum() >= _MIN_MOVING or (still and self._is_separated(misfit))):
            return False
        if (scene := self._rigid_scene(self._unassigned & (misfit > _AMBIGUOUS_PX) & (self._shift > FIT_PX))) is None:
            return shaking and cover <= _MAX_COVER
        if cover > _MAX_COVER and not self._turns_in_the_middle(scene):
            return False
        if still:
            return not self._is_pure_translation(scene)
        if not (shaking or self._is_surrounded(members, scene)):
            return False
        return self._contradicts_scene(members, scene, strictly=self._is_separated(misfit))

    def _credit_left(self, members: np.ndarray) -> np.ndarray:
        """Return the credit (n,) after a comparison that did not confirm the cluster.

        A cluster that keeps its position loses no credit and gains no members, since the camera may be at rest.
        """
        if (known := members & self._known).sum() < MIN_CLUSTER_SIZE:
            return np.zeros_like(self._credit)
        credit, shift = int(np.median(self._credit[known])), np.median(self._shift[members])
        if shift < (_SHAKE * self._diagonal if credit > _CREDIT_EARNED else _STILL_PX):
            return self._credit
        lasts = self._was_camera_fixed(members) and self._coverage(members) <= _MAX_COVER
        return np.full_like(self._credit, credit - 1 if lasts else 0)

    def _coverage(self, members: np.ndarray) -> float:
        """Return the share of the image's textured cells in which the cluster has a feature."""
        cell_px = _CELL * self._diagonal
        own, textured = (len(np.unique(xy // cell_px @ (1, 1000))) for xy in (self._after[members], self._features))
        return own / max(textured, 1)

    def _rigid_scene(self, rest: np.ndarray) -> np.ndarray | None:
        """Return the rows of the matches that one epipolar geometry explains, if they are many and the majority."""
        rows = np.flatnonzero(rest)
        if len(rows) < _MIN_MOVING:
            return None
        inliers = rows[self._epipolar_inliers(rows)]
        return inliers if len(inliers) >= max(_MIN_MOVING, len(rows) / 2) else None

    def _is_pure_translation(self, scene: np.ndarray) -> bool:
        """Return whether the camera moved without turning. That takes depth to tell: a pan looks like a side step."""
        before, after = self._before[scene], self._after[scene]
        a, b = (np.column_stack([xy / self._diagonal, np.ones(len(xy))]) for xy in (before, after))
        heading = np.linalg.svd(np.cross(a, b), full_matrices=False)[2][-1]
        lines = np.cross(a, heading)
        if np.median(np.abs((lines * b).sum(axis=1)) / (_lengths(lines) + 1e-12)) * self._diagonal > _STILL_PX / 2:
            return False
        _, flat = cv2.findHomography(before, after, cv2.RANSAC, _AMBIGUOUS_PX, maxIters=50)
        return flat is None or flat.mean() < _MOST

    def _is_surrounded(self, members: np.ndarray, scene: np.ndarray) -> bool:
        """Return whether the scene spans more of the image than the cluster, which tells two moving things apart."""
        own, other = (np.linalg.norm(self._after[rows].std(axis=0)) for rows in (members, scene))
        return bool(other > _WIDER * own and 2 * len(scene) > members.sum())

    def _turns_in_the_middle(self, rows: np.ndarray) -> bool:
        """Return whether the matches rotate in the middle, as on a turntable and unlike a passer-by."""
        before, after = self._before[rows], self._after[rows]
        low, high = np.quantile(self._features, [0.01, 0.99], axis=0)
        aside = np.abs(np.median(after, axis=0) - (low + high) / 2) > (high - low) / 3
        if len(rows) < 2 * _MIN_MOVING or aside.any():
            return False
        before, after = (xy - np.median(xy, axis=0) for xy in (before, after))
        growth = np.median(_lengths(after)) / max(np.median(_lengths(before)), 1)
        return bool(np.quantile(_lengths(growth * before - after), _MOST) > _MIN_TURN * np.median(self._shift[rows]))

    def _contradicts_scene(self, members: np.ndarray, scene: np.ndarray, *, strictly: bool) -> bool:
        """Return whether no epipolar geometry fits most of cluster and scene or, `strictly`, with the scene's error."""
        groups = [rows[np.linspace(0, len(rows) - 1, 100).astype(int)] for rows in (np.flatnonzero(members), scene)]
        both = np.concatenate(groups)
        if not strictly:
            return bool(self._epipolar_inliers(both).reshape(2, -1).mean(axis=1).min() < _MOST)
        together = np.median(self._residuals(both).reshape(2, -1), axis=1).max()
        return bool(together > max(_AGREE_PX, _WORSE * np.median(self._residuals(scene))))

    def _residuals(self, rows: np.ndarray) -> np.ndarray:
        """Return the distances (n,) from the epipolar lines of a least-squares fit."""
        before, after = self._before[rows], self._after[rows]
        matrix, _ = cv2.findFundamentalMat(before, after, cv2.FM_8POINT)
        if matrix is None:
            return np.zeros(len(rows))
        lines = cv2.computeCorrespondEpilines(before, 1, matrix)[:, 0]
        return np.abs((lines[:, :2] * after).sum(axis=1) + lines[:, 2])
