"""Matching's view graph: retrieved neighbours, clusters, verified pairs, and which images could be registered."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable
from operator import neg

import numpy as np

from covimap.nodes.sfm.matching.options import SelectionOptions
from covimap.nodes.sfm.matching.patches import PatchGraph
from covimap.nodes.sfm.matching.places import ImagePositions
from covimap.protocol.tables import ViewGraphNode

PairId = tuple[int, int]  # the larger image first

# Algorithm 1 leaves open which pair it starts from. Here it needs this many times the matches that make an image
# registrable: a margin that was chosen, not fitted.
_SEED_MARGIN = 2


def pair_id(a: int, b: int) -> PairId:
    return (a, b) if a > b else (b, a)


class ViewGraph:
    """`changed` collects the images whose `ViewGraphNode` is to be saved. The rest is rebuilt from views and pairs."""

    def __init__(self, options: SelectionOptions) -> None:
        self.options = options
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
        self.patches.add_image(image, xy)
        if self.views[image].registrable:
            self.patches.set_registrable(image)

    def join_cluster(self, image: int, representative: int) -> None:
        self.views[image].representative = representative
        self.members[representative].append(image)
        self.places.forget(image)

    def note_tried(self, first: int, second: int) -> None:
        self.views[first].tried.add(second)
        self.views[second].tried.add(first)
        self.changed |= {first, second}

    def add_pair(self, first: int, second: int, matches: np.ndarray) -> None:
        self.inlier_counts[first][second] = self.inlier_counts[second][first] = len(matches)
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
