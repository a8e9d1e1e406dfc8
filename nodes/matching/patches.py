"""Feature tracks across verified pairs, and the paper's graph of image patches that they imply."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.common.columns import grown
from covimap.nodes.common.compilation.jit import inner, kernel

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
        self._place: dict[int, tuple[int, np.ndarray]] = {}  # by image: its first number, and its features' ranks
        self._next = np.zeros(0, np.int32)
        self._patch = np.zeros(0, np.int32)  # slot * patches + patch
        self._start = np.zeros(1, np.int32)  # by patch, its first feature
        self._registrable = np.zeros(0, np.bool_)
        self._by_patch = np.zeros(0, np.int32)  # scratch, left zero
        self._by_slot = np.zeros((0, 3), np.int32)  # scratch, left zero
        _unlink(self._next, 0, 0)  # so that the first run compiles it, and not the first removal

    def __contains__(self, image: int) -> bool:
        return image in self._slot

    def add_image(self, image: int, xy: np.ndarray) -> None:
        slot = self._slot[image] = len(self._images)
        self._images.append(image)
        first, self._size = self._size, self._size + len(xy)
        self._next, self._patch = grown(self._next, self._size), grown(self._patch, self._size)
        end = (slot + 1) * self._patches + 1
        self._start, self._by_patch = grown(self._start, end), grown(self._by_patch, end)
        self._registrable, self._by_slot = grown(self._registrable, slot + 1), grown(self._by_slot, slot + 1)
        positions = np.ascontiguousarray(xy, np.float32)
        self._place[image] = first, _lay_out(self._next, self._patch, self._start, slot, self._side, positions)

    def _span(self, image: int) -> tuple[int, int]:
        first, ranks = self._place[image]
        return first, first + len(ranks)

    def add_matches(self, first: int, second: int, matches: np.ndarray) -> None:
        rows, sides = np.ascontiguousarray(matches, np.uint16), (*self._place[first], *self._place[second])
        _join(self._next, self._patch, self._patches, rows, *sides, self._by_slot)

    def remove_image(self, image: int) -> None:
        _unlink(self._next, *self._span(image))
        self._registrable[self._slot.pop(image)] = False
        del self._place[image]
        if 2 * len(self._slot) < len(self._images):  # an endless stream retires as many frames as it adds
            self._compact()

    def _compact(self) -> None:
        """Close the gaps that removed images left."""
        slots = np.array(list(self._slot.values()), np.int64)
        kept = np.concatenate([np.arange(0), *(np.arange(*self._span(image)) for image in self._slot)])
        self._next = np.searchsorted(kept, self._next[kept]).astype(np.int32)
        slot, patch = np.divmod(self._patch[kept], self._patches)
        self._patch = (np.searchsorted(slots, slot) * self._patches + patch).astype(np.int32)
        self._start = np.searchsorted(self._patch, np.arange(len(slots) * self._patches + 1)).astype(np.int32)
        self._registrable, self._images, self._size = self._registrable[slots], list(self._slot), len(kept)
        for row, image in enumerate(self._images):
            self._slot[image], self._place[image] = row, (int(self._start[row * self._patches]), self._place[image][1])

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


@kernel
def _lay_out(
    following: np.ndarray, patch: np.ndarray, start: np.ndarray, slot: int, side: int, xy: np.ndarray
) -> np.ndarray:
    """Number an image's features in the order of their patches, each a track of its own. Returns their ranks."""
    cells, ranks, base = np.zeros(len(xy), np.int64), np.empty(len(xy), np.uint16), slot * side * side
    for axis in range(2 if len(xy) else 0):
        low = high = xy[0, axis]
        for n in range(len(xy)):  # with an array's own `min`, loading this kernel would import scipy
            low, high = min(low, xy[n, axis]), max(high, xy[n, axis])
        for n in range(len(xy)):
            cells[n] += min(int((xy[n, axis] - low) / (high - low + 1) * side), side - 1) * (side if axis else 1)
    taken = np.zeros(side * side, np.int64)
    for n in range(len(cells)):
        taken[cells[n]] += 1
    for cell in range(side * side):
        start[base + cell + 1], taken[cell] = start[base + cell] + taken[cell], 0
    for n in range(len(cells)):
        cell = int(cells[n])
        feature, taken[cell] = start[base + cell] + taken[cell], taken[cell] + 1
        following[feature], patch[feature], ranks[n] = feature, base + cell, feature - start[base]
    return ranks


@inner
def _in_one_track(following: np.ndarray, a: int, b: int) -> bool:
    feature = following[a]
    while feature != a and feature != b:
        feature = following[feature]
    return feature == b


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
    following: np.ndarray,
    patch: np.ndarray,
    patches: int,
    matches: np.ndarray,
    first_a: int,
    ranks_a: np.ndarray,
    first_b: int,
    ranks_b: np.ndarray,
    marks: np.ndarray,
) -> None:
    """Join the tracks of each match, unless they pass through one image both: then they are one, or a mistake."""
    for n in range(len(matches)):
        a, b = first_a + ranks_a[matches[n, 0]], first_b + ranks_b[matches[n, 1]]
        if _in_one_track(following, a, b):
            continue
        length = _mark(following, patch, patches, a, marks, 1)
        feature, clash = b, False
        while True:
            clash |= marks[patch[feature] // patches, 0] == 1
            feature, length = following[feature], length + 1
            if feature == b:
                break
        _mark(following, patch, patches, a, marks, 0)
        if not clash and length <= MAX_TRACK:
            following[a], following[b] = following[b], following[a]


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
