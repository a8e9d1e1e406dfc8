"""Matching's view graph: retrieved neighbours, clusters, verified pairs, and which images could be registered."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import islice
from operator import neg
from typing import Protocol

import numpy as np

from covimap.nodes.sfm.matching.options import SelectionOptions
from covimap.nodes.sfm.matching.patches import PatchGraph
from covimap.nodes.sfm.matching.places import ImagePositions
from covimap.protocol.tables import ViewGraphNode

PairId = tuple[int, int]  # the larger image first

# Algorithm 1 leaves open which pair it starts from. Here it needs this many times the matches that make an image
# registrable: a margin that was chosen, not fitted.
_SEED_MARGIN = 2

_LOADED_IMAGES = 2048  # in the patch graph, of 40 kB each
_LOADED_AROUND = 64  # images two pairs away from one, beside all that it matches


class StoredPairs(Protocol):
    """Where the patch graph is loaded from."""

    def positions(self, image: int) -> np.ndarray: ...

    def matches(self, pair: PairId) -> np.ndarray: ...


def pair_id(a: int, b: int) -> PairId:
    return (a, b) if a > b else (b, a)


class ViewGraph:
    """`changed` collects the images whose `ViewGraphNode` is to be saved. The rest is rebuilt from views and pairs.

    With `stored` pairs, `patches` holds only the `representatives` round recent matches, and others are loaded as
    matches reach them. It predicts two links far, so an image's surroundings are all that it needs.
    """

    def __init__(self, options: SelectionOptions, stored: StoredPairs | None = None) -> None:
        self.options, self._stored = options, stored
        self.representatives: set[int] = set()
        self._loaded: dict[int, None] = {}  # the images in `patches`, the least recently used first
        self.views: dict[int, ViewGraphNode] = {}
        self.changed: set[int] = set()
        self.inlier_counts: dict[int, dict[int, int]] = defaultdict(dict)  # of the verified pairs, by both images
        self.members: dict[int, list[int]] = defaultdict(list)  # by representative
        self.patches = PatchGraph(options.patches_per_side, options.min_patch_tracks)
        self.places = ImagePositions()  # of the images that are not members

    def add_view(self, image: int, view: ViewGraphNode) -> None:
        self.views[image] = view
        if view.representative != image:
            self.members[view.representative].append(image)

    def represent(self, image: int, xy: np.ndarray) -> None:
        """Let an image take part in tracks and expansion."""
        self.representatives.add(image)
        self.patches.add_image(image, xy)
        self._loaded[image] = None
        if self.views[image].registrable:
            self.patches.set_registrable(image)

    def load_around(self, image: int) -> None:
        if self._stored is None or image not in self.representatives:
            return
        near = self.inlier_counts[image]
        beyond = dict.fromkeys(far for other in near for far in self.inlier_counts[other] if far not in near)
        for other in filter(self.representatives.__contains__, (*islice(beyond, _LOADED_AROUND), *near, image)):
            if other not in self._loaded:
                self.represent(other, self._stored.positions(other))
                for partner in filter(self._loaded.__contains__, self.inlier_counts[other]):
                    self.patches.add_matches(*pair_id(other, partner), self._stored.matches(pair_id(other, partner)))
            self._loaded[other] = self._loaded.pop(other)

    def unload_oldest(self) -> None:
        """Bound the patch graph. All verified pairs must have been stored."""
        while len(self._loaded) > _LOADED_IMAGES:
            self.patches.remove_image(oldest := next(iter(self._loaded)))
            del self._loaded[oldest]

    def join_cluster(self, image: int, representative: int) -> None:
        self.views[image].representative = representative
        self.members[representative].append(image)
        self.places.forget(image)

    def note_tried(self, first: int, second: int) -> None:
        self.views[first].tried.add(second)
        self.views[second].tried.add(first)
        self.changed |= {first, second}

    def count_pair(self, first: int, second: int, inliers: int) -> None:
        self.inlier_counts[first][second] = self.inlier_counts[second][first] = inliers

    def add_pair(self, first: int, second: int, matches: np.ndarray) -> None:
        self.load_around(first)
        self.load_around(second)
        self.count_pair(first, second, len(matches))
        if first in self.patches and second in self.patches:
            self.patches.add_matches(first, second, matches)

    def offer_neighbour(self, older: int, newer: int, similarity: float) -> int:
        """Rank a new image among an older one's retrieved neighbours, and return its rank."""
        view, limit = self.views[older], self.options.neighbours
        rank = bisect_right(view.similarities, -similarity, key=neg)
        if rank < limit:
            view.neighbours.insert(rank, newer)
            view.similarities.insert(rank, similarity)
            del view.neighbours[limit:], view.similarities[limit:]
            self.changed.add(older)
        return rank

    def untried(self, image: int, candidates: Iterable[int]) -> list[int]:
        tried = self.views[image].tried
        return [other for other in candidates if other != image and other not in tried and other in self.views]

    def reach_m(self, image: int) -> float | None:
        """Return the distance to the image's farthest verified neighbour. It is long where a position is false."""
        distances = (self.places.distance_m(image, other) for other in self.inlier_counts[image])
        return max((distance for distance in distances if distance is not None), default=None)

    def simulate_registration(self, images: Iterable[int]) -> list[int]:
        """Run the paper's Algorithm 1 from the images with new matches. Returns those that became registrable."""
        newly_registrable, pending = [], sorted(images)
        while pending:
            image = pending.pop()
            if image not in self.patches or self.views[image].registrable:
                continue
            sees_enough_points = self.patches.triangulated(image) >= self.options.min_registration_matches
            added = [image] if sees_enough_points else self._seed(image)
            for registrable in added:
                self.views[registrable].registrable = True
                self.patches.set_registrable(registrable)
                self.changed.add(registrable)
                pending += self.inlier_counts[registrable]
            newly_registrable += added
        return newly_registrable

    def _seed(self, image: int) -> list[int]:
        """Return the images that a strong pair makes registrable without points: a map may hold several scenes."""
        for other, inliers in self.inlier_counts[image].items():
            if other in self.patches and inliers >= _SEED_MARGIN * self.options.min_registration_matches:
                return [image] if self.views[other].registrable else [image, other]
        return []

    def remove(self, image: int) -> list[int]:
        """Forget an image. Returns the members of its cluster, each of which now represents itself."""
        view = self.views.pop(image)
        self.places.forget(image)
        if image in self.patches:
            self.patches.remove_image(image)
            del self._loaded[image]
        if image in self.representatives:
            self.representatives.remove(image)
        else:
            self.members[view.representative].remove(image)
        for other in self.inlier_counts.pop(image, {}):
            del self.inlier_counts[other][image]
        for other in view.tried & self.views.keys():
            self.views[other].tried.discard(image)
            self.changed.add(other)
        orphans = self.members.pop(image, [])
        for orphan in orphans:
            self.views[orphan].representative = orphan
        self.changed |= {image, *orphans}
        return orphans
