"""Feature tracks across verified pairs, and the paper's region-based covisibility graph that they imply."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.common.columns import grown
from covimap.nodes.sfm.common.compilation.jit import inner, kernel

# The paper limits neither. Both bound the work for one image, and were chosen, not fitted.
MAX_TRACK_LENGTH = 48  # tracks that would grow longer are not joined
_MAX_EDGES = 2 * MAX_TRACK_LENGTH  # followed from one patch


@dataclass(frozen=True)
class Covisibility:
    """One image's links to others. Both have the same keys: the images that a track or a short path reaches."""

    shared_tracks: dict[int, int]
    patches: dict[int, int]  # how many of its own lie under three edges (the paper's sigma) from one of the other's


class _Arrays(NamedTuple):
    """The graph as kernels see it. Images have consecutive slots. Patches are numbered by slot, features by patch."""

    patches_per_image: int
    min_edge_tracks: int
    # By feature:
    next_in_track: np.ndarray  # a track is a ring
    patch: np.ndarray
    # By patch:
    first_feature: np.ndarray  # with one more entry, which ends the last patch
    patch_tracks: np.ndarray  # scratch, left zero
    # By slot:
    registrable: np.ndarray
    image_tracks: np.ndarray  # scratch, left zero, as are the next two
    linked_patches: np.ndarray
    last_linked: np.ndarray  # one more than the patch last counted in `linked_patches`

    def with_capacity(self, features: int, images: int) -> "_Arrays":
        patches = images * self.patches_per_image + 1
        return self._replace(
            next_in_track=grown(self.next_in_track, features),
            patch=grown(self.patch, features),
            first_feature=grown(self.first_feature, patches),
            patch_tracks=grown(self.patch_tracks, patches),
            registrable=grown(self.registrable, images),
            image_tracks=grown(self.image_tracks, images),
            linked_patches=grown(self.linked_patches, images),
            last_linked=grown(self.last_linked, images),
        )


class _Numbering(NamedTuple):
    """An image's keypoint `k` is the graph's feature `first + offsets[k]`."""

    first: int
    offsets: np.ndarray


class PatchGraph:
    """Edges are not stored: two patches have one when `min_tracks` tracks run through both."""

    def __init__(self, patches_per_side: int, min_tracks: int) -> None:
        self._side = patches_per_side
        self._feature_count = 0
        self._slot: dict[int, int] = {}
        self._images: list[int] = []  # by slot, removed ones too
        self._numbering: dict[int, _Numbering] = {}
        empty = np.zeros(0, np.int32)
        self._arrays = _Arrays(
            patches_per_image=patches_per_side**2,
            min_edge_tracks=min_tracks,
            next_in_track=empty,
            patch=empty,
            first_feature=np.zeros(1, np.int32),
            patch_tracks=empty,
            registrable=np.zeros(0, np.bool_),
            image_tracks=empty,
            linked_patches=empty,
            last_linked=empty,
        )

    def __contains__(self, image: int) -> bool:
        return image in self._slot

    def add_image(self, image: int, xy: np.ndarray) -> None:
        slot = self._slot[image] = len(self._images)
        self._images.append(image)
        first = self._feature_count
        self._feature_count += len(xy)
        self._arrays = self._arrays.with_capacity(self._feature_count, len(self._images))
        cells = _grid_cells(np.ascontiguousarray(xy, np.float32), self._side)
        self._numbering[image] = _Numbering(first, _number_features(self._arrays, slot, cells))

    def _feature_range(self, image: int) -> tuple[int, int]:
        first, offsets = self._numbering[image]
        return first, first + len(offsets)

    def add_matches(self, first: int, second: int, matches: np.ndarray) -> None:
        """Join the tracks of the matches (n, 2). Keypoints that re-matching has added are left out."""
        numbering = self._numbering[first], self._numbering[second]
        known = (matches[:, 0] < len(numbering[0].offsets)) & (matches[:, 1] < len(numbering[1].offsets))
        _join(self._arrays, np.ascontiguousarray(matches[known], np.uint16), *numbering)

    def remove_image(self, image: int) -> None:
        _unlink(self._arrays.next_in_track, *self._feature_range(image))
        del self._slot[image], self._numbering[image]
        if 2 * len(self._slot) < len(self._images):  # an endless stream retires as many frames as it adds
            self._compact()

    def _compact(self) -> None:
        """Close the gaps that removed images left."""
        old, per_image = self._arrays, self._arrays.patches_per_image
        kept_slots = np.array(list(self._slot.values()), np.int64)
        ranges = [slice(*self._feature_range(image)) for image in self._slot]
        starts = np.cumsum([0, *(rows.stop - rows.start for rows in ranges)])
        shift = np.zeros(len(self._images), np.int32)  # by old slot, from a feature's old number to its new one
        shift[kept_slots] = starts[:-1] - [rows.start for rows in ranges]
        next_in_track, patch = np.empty((2, starts[-1]), np.int32)
        for slot, (old_slot, rows) in enumerate(zip(kept_slots, ranges, strict=True)):
            new, links = slice(starts[slot], starts[slot + 1]), old.next_in_track[rows]
            next_in_track[new] = links + shift[old.patch[links] // per_image]
            patch[new] = old.patch[rows] + (slot - old_slot) * per_image
        first_feature = np.searchsorted(patch, np.arange(len(kept_slots) * per_image + 1, dtype=np.int32))
        self._arrays = old._replace(
            next_in_track=next_in_track,
            patch=patch,
            first_feature=first_feature.astype(np.int32),
            registrable=old.registrable[kept_slots],
        )
        self._images, self._feature_count = list(self._slot), len(patch)
        for slot, image in enumerate(self._images):
            self._slot[image] = slot
            self._numbering[image] = _Numbering(int(first_feature[slot * per_image]), self._numbering[image].offsets)

    def set_registrable(self, image: int) -> None:
        self._arrays.registrable[self._slot[image]] = True

    def triangulated(self, image: int) -> int:
        """Return how many of the image's features are in a track with two registrable images."""
        return _count_triangulated(self._arrays, *self._feature_range(image))

    def covisibility(self, image: int) -> Covisibility:
        rows = _covisibility(self._arrays, self._slot[image]).tolist()
        return Covisibility(
            {self._images[slot]: tracks for slot, tracks, _ in rows},
            {self._images[slot]: patches for slot, _, patches in rows},
        )


def load_patch_graph() -> None:
    """Load the kernels, on two images of one feature."""
    graph = PatchGraph(1, 1)
    for image in range(2):
        graph.add_image(image, np.zeros((1, 2), np.float32))
    graph.add_matches(1, 0, np.zeros((1, 2), np.uint16))
    graph.triangulated(0)
    graph.covisibility(0)
    graph.remove_image(0)


@kernel
def _grid_cells(xy: np.ndarray, side: int) -> np.ndarray:
    """Return each keypoint's cell (n,), counted row by row, in a grid over the keypoints' bounding box."""
    cells = np.zeros(len(xy), np.int64)
    if len(xy) == 0:
        return cells
    for axis, stride in enumerate((1, side)):
        low = high = xy[0, axis]
        for n in range(len(xy)):  # with an array's own `min`, loading this kernel would import scipy
            low, high = min(low, xy[n, axis]), max(high, xy[n, axis])
        for n in range(len(xy)):
            share = (xy[n, axis] - low) / (high - low + 1)
            cells[n] += min(int(share * side), side - 1) * stride
    return cells


@kernel
def _number_features(graph: _Arrays, slot: int, cells: np.ndarray) -> np.ndarray:
    """Number an image's features by a counting sort of their cells, each a track of its own. Returns the offsets."""
    first_patch, first_feature = slot * graph.patches_per_image, graph.first_feature
    counts = np.zeros(graph.patches_per_image, np.int64)
    for n in range(len(cells)):
        counts[cells[n]] += 1
    for cell in range(graph.patches_per_image):
        first_feature[first_patch + cell + 1] = first_feature[first_patch + cell] + counts[cell]
        counts[cell] = 0
    offsets = np.empty(len(cells), np.uint16)
    for n in range(len(cells)):
        cell = int(cells[n])
        feature = first_feature[first_patch + cell] + counts[cell]
        counts[cell] += 1
        graph.next_in_track[feature] = feature
        graph.patch[feature] = first_patch + cell
        offsets[n] = feature - first_feature[first_patch]
    return offsets


@inner
def _slot_of(graph: _Arrays, feature: int) -> int:
    return graph.patch[feature] // graph.patches_per_image


@inner
def _in_one_track(graph: _Arrays, a: int, b: int) -> bool:
    feature = graph.next_in_track[a]
    while feature != a and feature != b:
        feature = graph.next_in_track[feature]
    return feature == b


@inner
def _mark_images(graph: _Arrays, start: int, mark: int) -> int:
    """Write `mark` into `image_tracks` for the images of a feature's track, and return the track's length."""
    feature, length = start, 0
    while length == 0 or feature != start:
        graph.image_tracks[_slot_of(graph, feature)] = mark
        feature, length = graph.next_in_track[feature], length + 1
    return length


@inner
def _can_join(graph: _Arrays, a: int, b: int) -> bool:
    """Return False if the joined track would be too long, or hold two features of one image: then a match is wrong."""
    length = _mark_images(graph, a, 1)
    feature, conflict = b, False
    while True:
        conflict |= graph.image_tracks[_slot_of(graph, feature)] == 1
        feature, length = graph.next_in_track[feature], length + 1
        if feature == b:
            break
    _mark_images(graph, a, 0)
    return not conflict and length <= MAX_TRACK_LENGTH


@kernel
def _join(graph: _Arrays, matches: np.ndarray, image_a: _Numbering, image_b: _Numbering) -> None:
    """Join the two tracks of each match. Exchanging two links makes one ring of two."""
    links = graph.next_in_track
    for n in range(len(matches)):
        a = image_a.first + image_a.offsets[matches[n, 0]]
        b = image_b.first + image_b.offsets[matches[n, 1]]
        if not _in_one_track(graph, a, b) and _can_join(graph, a, b):
            links[a], links[b] = links[b], links[a]


@kernel
def _unlink(next_in_track: np.ndarray, first: int, end: int) -> None:
    """Take the features from `first` to `end` out of their tracks."""
    for feature in range(first, end):
        before = feature
        while next_in_track[before] != feature:
            before = next_in_track[before]
        next_in_track[before] = next_in_track[feature]
        next_in_track[feature] = feature


@kernel
def _count_triangulated(graph: _Arrays, first: int, end: int) -> int:
    count = 0
    for feature in range(first, end):
        other, registrable = graph.next_in_track[feature], 0
        while other != feature and registrable < 2:
            registrable += graph.registrable[_slot_of(graph, other)]
            other = graph.next_in_track[other]
        count += registrable == 2
    return count


@inner
def _adjacent_patches(graph: _Arrays, patch: int, out: np.ndarray) -> int:
    """Write the patches that have an edge to this one, as many as fit, and return their number."""
    found = 0
    for step in (1, -1):  # the second pass leaves `patch_tracks` zero again
        for feature in range(graph.first_feature[patch], graph.first_feature[patch + 1]):
            other = graph.next_in_track[feature]
            while other != feature:
                other_patch = graph.patch[other]
                graph.patch_tracks[other_patch] += step
                if step == 1 and graph.patch_tracks[other_patch] == graph.min_edge_tracks and found < len(out):
                    out[found] = other_patch
                    found += 1
                other = graph.next_in_track[other]
    return found


@kernel
def _covisibility(graph: _Arrays, slot: int) -> np.ndarray:
    """Return a row (n, 3) for each image linked to the one in `slot`: its slot, and the counts of `Covisibility`."""
    first_patch, end_patch = slot * graph.patches_per_image, (slot + 1) * graph.patches_per_image
    tracks, patches, last_linked = graph.image_tracks, graph.linked_patches, graph.last_linked
    linked_slots = []
    for feature in range(graph.first_feature[first_patch], graph.first_feature[end_patch]):
        other = graph.next_in_track[feature]
        while other != feature:
            other_slot = _slot_of(graph, other)
            if tracks[other_slot] == 0:
                linked_slots.append(other_slot)
            tracks[other_slot] += 1
            other = graph.next_in_track[other]

    adjacent = np.empty(_MAX_EDGES, np.int64)
    reached = np.empty(1 + _MAX_EDGES, np.int64)  # an adjacent patch, and then those adjacent to it
    for own in range(first_patch, end_patch):
        for n in range(_adjacent_patches(graph, own, adjacent)):
            reached[0] = adjacent[n]
            for m in range(1 + _adjacent_patches(graph, adjacent[n], reached[1:])):
                other_slot = reached[m] // graph.patches_per_image
                if other_slot != slot and last_linked[other_slot] != own + 1:
                    if tracks[other_slot] == 0 and patches[other_slot] == 0:
                        linked_slots.append(other_slot)
                    patches[other_slot] += 1
                    last_linked[other_slot] = own + 1

    rows = np.empty((len(linked_slots), 3), np.int64)
    for n, other_slot in enumerate(linked_slots):
        rows[n, 0], rows[n, 1], rows[n, 2] = other_slot, tracks[other_slot], patches[other_slot]
        tracks[other_slot] = patches[other_slot] = last_linked[other_slot] = 0
    return rows
