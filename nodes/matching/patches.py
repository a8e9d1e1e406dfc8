"""Feature tracks across verified pairs, and the paper's graph of image patches that they imply."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.common.columns import grown
from covimap.nodes.common.jit import inner, kernel

MAX_TRACK = 48  # longer tracks are not joined, which bounds the work for one image


@dataclass(frozen=True)
class Reach:
    """By other image: the tracks shared with it, and the patches here that lie under three edges from one of its."""

    tracks: dict[int, int]
    patches: dict[int, int]


class PatchGraph:
    """Features of all images are numbered together, by image and patch. A track is a ring of `_next` links.

    Edges are not stored: two patches are joined when enough tracks run through both.
    """

    def __init__(self, patches_per_side: int, min_tracks: int) -> None:
        self._side = patches_per_side
        self._patches = patches_per_side**2
        self._min_tracks = min_tracks
        self._size = 0
        self._slot: dict[int, int] = {}
        self._images: list[int] = []
        self._place: dict[int, np.ndarray] = {}  # by image: each feature's rank in patch order
        self._next = np.zeros(0, np.int32)
        self._patch = np.zeros(0, np.int32)  # slot * patches + patch
        self._start = np.zeros(1, np.int32)  # by patch, its first feature
        self._registrable = np.zeros(0, np.bool_)
        self._by_patch = np.zeros(0, np.int32)  # scratch, left zero
        self._by_slot = np.zeros((0, 3), np.int32)  # scratch, left zero

    def __contains__(self, image: int) -> bool:
        return image in self._slot

    def add_image(self, image: int, xy: np.ndarray) -> None:
        slot = self._slot[image] = len(self._images)
        self._images.append(image)
        patch = np.zeros(0, np.int64)
        if len(xy):
            cells = ((xy - xy.min(axis=0)) / (np.ptp(xy, axis=0) + 1) * self._side).astype(np.int64)
            patch = np.minimum(cells, self._side - 1) @ (1, self._side)
        order = np.argsort(patch, kind="stable")
        self._place[image] = np.argsort(order).astype(np.uint16)

        first, self._size = self._size, self._size + len(xy)
        self._next, self._patch = grown(self._next, self._size), grown(self._patch, self._size)
        self._next[first : self._size] = np.arange(first, self._size)
        self._patch[first : self._size] = slot * self._patches + patch[order]
        end = (slot + 1) * self._patches + 1
        self._start, self._by_patch = grown(self._start, end), grown(self._by_patch, end)
        self._start[end - self._patches : end] = first + np.cumsum(np.bincount(patch, minlength=self._patches))
        self._registrable, self._by_slot = grown(self._registrable, slot + 1), grown(self._by_slot, slot + 1)

    def _span(self, image: int) -> tuple[int, int]:
        slot = self._slot[image]
        return int(self._start[slot * self._patches]), int(self._start[(slot + 1) * self._patches])

    def add_matches(self, first: int, second: int, matches: np.ndarray) -> None:
        a = self._span(first)[0] + self._place[first][matches[:, 0]].astype(np.int64)
        b = self._span(second)[0] + self._place[second][matches[:, 1]].astype(np.int64)
        _join(self._next, self._patch, self._patches, a, b, self._by_slot)

    def remove_image(self, image: int) -> None:
        _unlink(self._next, *self._span(image))
        self._registrable[self._slot.pop(image)] = False
        del self._place[image]

    def set_registrable(self, image: int) -> None:
        self._registrable[self._slot[image]] = True

    def triangulated(self, image: int) -> int:
        """How many of the image's features are in a track with two registrable images."""
        return _triangulated(self._next, self._patch, self._patches, self._registrable, *self._span(image))

    def reach(self, image: int) -> Reach:
        arrays = (self._next, self._patch, self._start, self._by_patch, self._by_slot)
        rows = _reach(*arrays, self._patches, self._min_tracks, self._slot[image]).tolist()
        return Reach(
            {self._images[slot]: tracks for slot, tracks, _ in rows},
            {self._images[slot]: patches for slot, _, patches in rows},
        )


@inner
def _mark(following: np.ndarray, patch: np.ndarray, patches: int, start: int, marks: np.ndarray, value: int) -> int:
    """Mark the images of a track, and return its length."""
    feature, length = start, 0
    while length == 0 or feature != start:
        marks[patch[feature] // patches, 0] = value
        feature, length = following[feature], length + 1
    return length


@kernel
def _join(
    following: np.ndarray, patch: np.ndarray, patches: int, a: np.ndarray, b: np.ndarray, marks: np.ndarray
) -> None:
    """Join the tracks of each match, unless they pass through one image both: then they are one, or a mistake."""
    for n in range(len(a)):
        length = _mark(following, patch, patches, a[n], marks, 1)
        feature, clash = b[n], False
        while True:
            clash |= marks[patch[feature] // patches, 0] == 1
            feature, length = following[feature], length + 1
            if feature == b[n]:
                break
        _mark(following, patch, patches, a[n], marks, 0)
        if not clash and length <= MAX_TRACK:
            following[a[n]], following[b[n]] = following[b[n]], following[a[n]]


@kernel
def _unlink(following: np.ndarray, first: int, end: int) -> None:
    for feature in range(first, end):
        before = feature
        while following[before] != feature:
            before = following[before]
        following[before] = following[feature]
        following[feature] = feature


@kernel
def _triangulated(
    following: np.ndarray, patch: np.ndarray, patches: int, registrable: np.ndarray, first: int, end: int
) -> int:
    count = 0
    for feature in range(first, end):
        other, seen = following[feature], 0
        while other != feature and seen < 2:
            seen += registrable[patch[other] // patches]
            other = following[other]
        count += seen == 2
    return count


@inner
def _edges(
    following: np.ndarray, patch: np.ndarray, first: int, end: int, min_tracks: int, counts: np.ndarray, out: np.ndarray
) -> int:
    """Write the patches joined to the one with features `first` to `end`, and return their number."""
    found = 0
    for step in (1, -1):  # the second pass leaves `counts` zero again
        for feature in range(first, end):
            other = following[feature]
            while other != feature:
                counts[patch[other]] += step
                if step == 1 and counts[patch[other]] == min_tracks and found < len(out):
                    out[found] = patch[other]
                    found += 1
                other = following[other]
    return found


@kernel
def _reach(
    following: np.ndarray,
    patch: np.ndarray,
    start: np.ndarray,
    by_patch: np.ndarray,
    by_slot: np.ndarray,
    patches: int,
    min_tracks: int,
    slot: int,
) -> np.ndarray:
    """Rows of slot, shared tracks and reaching patches. `by_slot` counts both, and notes the last patch counted."""
    touched = []
    for feature in range(start[slot * patches], start[(slot + 1) * patches]):
        other = following[feature]
        while other != feature:
            if by_slot[patch[other] // patches, 0] == 0:
                touched.append(patch[other] // patches)
            by_slot[patch[other] // patches, 0] += 1
            other = following[other]

    near, far = np.empty(2 * MAX_TRACK, np.int64), np.empty(2 * MAX_TRACK + 1, np.int64)
    for own in range(slot * patches, (slot + 1) * patches):
        for n in range(_edges(following, patch, start[own], start[own + 1], min_tracks, by_patch, near)):
            far[0] = near[n]
            beyond = _edges(following, patch, start[near[n]], start[near[n] + 1], min_tracks, by_patch, far[1:])
            for reached in far[: 1 + beyond]:
                counts = by_slot[reached // patches]
                if reached // patches != slot and counts[2] != own + 1:
                    if counts[0] == 0 and counts[1] == 0:
                        touched.append(reached // patches)
                    counts[1] += 1
                    counts[2] = own + 1

    rows = np.empty((len(touched), 3), np.int64)
    for n, other_slot in enumerate(touched):
        rows[n, 0], rows[n, 1], rows[n, 2] = other_slot, by_slot[other_slot, 0], by_slot[other_slot, 1]
        by_slot[other_slot] = 0
    return rows
