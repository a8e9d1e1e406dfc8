"""How a model's images hang together."""

import heapq
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.diagnostics.submap import Submap
from covimap.nodes.sfm.scene.regions import shortest_path

_CUTS = 12  # that are counted exactly: those at the weakest links of the tree


class Cut(NamedTuple):
    """The `rows` of the smaller side, the strongest `pair` that crosses, and how many `points` both sides see."""

    rows: np.ndarray
    pair: int
    points: int


@dataclass(frozen=True)
class Graph:
    """By image, its neighbours as (-strength, image, pair). The strength is the matches that the model explains."""

    strength: np.ndarray
    neighbours: list[list[tuple[float, int, int]]]

    @classmethod
    def of(cls, e: Submap, explained: np.ndarray) -> "Graph":
        strength = e.pairs.matches * explained
        neighbours: list[list[tuple[float, int, int]]] = [[] for _ in range(len(e))]
        for pair in np.flatnonzero(explained >= 0.25).tolist():
            (first, second), key = e.pairs.images[pair].tolist(), -float(strength[pair])
            neighbours[first].append((key, second, pair))
            neighbours[second].append((key, first, pair))
        return cls(strength, neighbours)

    def windows(self, wanted: np.ndarray, size: int) -> list[np.ndarray]:
        """Connected sets of `size` of the `wanted` (n,) bool images, or of all there are, that cover nearly all."""
        found, left = [], wanted.copy()
        size = int(np.ceil(wanted.sum() / np.ceil(wanted.sum() / size)))
        for seed in np.flatnonzero(wanted).tolist():
            if left[seed]:
                rows = self._grow(seed, wanted, left, size)
                if left[rows].sum() >= size / 4:
                    found.append(rows)
                left[rows] = False
        return found

    def _grow(self, seed: int, wanted: np.ndarray, fresh: np.ndarray, size: int) -> np.ndarray:
        """Along the strongest pairs, and into `fresh` images while there are any."""
        rows, reached, heap = list[int](), set[int](), [(False, 0.0, seed)]
        while heap and len(rows) < size:
            if (image := heapq.heappop(heap)[2]) not in reached:
                reached.add(image)
                rows += [image] * int(wanted[image])
                for key, other, _ in self.neighbours[image]:
                    heapq.heappush(heap, (bool(wanted[other] and not fresh[other]), key, other))
        return np.sort(rows)

    def path(self, start: int, end: int) -> list[int]:
        return shortest_path(start, end, lambda image: (other for _, other, _ in self.neighbours[image]))

    def cuts(self, e: Submap, least: int) -> list[Cut]:
        """Into two sides of at least so many images, the thinnest first. `pair` is -1 where none crosses."""
        order, parent, link = self._tree()
        below = np.ones(len(e), int)
        for image in order[:0:-1]:
            below[parent[image]] += below[image]
        strength = np.append(self.strength, 0)[link]
        possible = np.flatnonzero((below >= least) & (below <= len(e) - least))
        found = []
        for top in possible[np.argsort(strength[possible], kind="stable")][:_CUTS]:
            side = np.arange(len(e)) == top
            for image in order[order.index(top) + 1 :]:
                side[image] = side[parent[image]]
            inside = np.add.reduceat(side[e.observations.image], e.observations.start[:-1], dtype=np.int32)
            points = np.count_nonzero((inside > 0) & (inside < np.diff(e.observations.start)))
            found.append(Cut(np.flatnonzero(side == (2 * side.sum() <= len(e))), int(link[top]), int(points)))
        return sorted(found, key=lambda cut: cut.points)

    def _tree(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The strongest spanning tree: its images, parents first; by image, its parent and their pair or -1."""
        count = len(self.neighbours)
        order, parent, link = list[int](), np.full(count, -1), np.full(count, -1)
        heap = [(1.0, image, -1, 0) for image in range(count)]  # what no pair reaches hangs on the first image
        while heap:
            _, image, pair, source = heapq.heappop(heap)
            if parent[image] < 0:
                order.append(image)
                parent[image], link[image] = source, pair
                for edge in self.neighbours[image]:
                    if parent[edge[1]] < 0:
                        heapq.heappush(heap, (*edge, image))
        return order, parent, link
