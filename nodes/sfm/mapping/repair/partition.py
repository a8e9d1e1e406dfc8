"""Partition images into two sides, from claims that two are on the same side or on opposite ones."""

from collections.abc import Iterable

from scipy.cluster.hierarchy import DisjointSet

Claims = dict[tuple[int, int], float]  # by pair, a weight that is negative for opposite sides


class Partition:
    """Stronger claims go first, and one that contradicts them is ignored. Images that claims connect form a group."""

    def __init__(self, images: Iterable[int]) -> None:
        self._images = list(images)
        self._sets = DisjointSet(node for image in self._images for node in (image, ~image))  # ~image: its opposite

    def add(self, claims: Claims) -> None:
        for (first, second), weight in sorted(claims.items(), key=lambda claim: (-abs(claim[1]), claim[0])):
            other = ~second if weight < 0 else second
            if not self._sets.connected(first, ~other):
                self._sets.merge(first, other)
                self._sets.merge(~first, ~other)

    def are_together(self, first: int, second: int) -> bool:
        return bool(self._sets.connected(first, second))

    def of(self, image: int) -> tuple[set[int], set[int]]:
        """Return the image's own side of its group, and the opposite one."""
        nodes = self._sets.subset(image)
        return {node for node in nodes if node >= 0}, {~node for node in nodes if node < 0}

    def groups(self) -> list[tuple[set[int], set[int]]]:
        """Return the two sides of each group, that of its first image first."""
        groups, seen = [], set[int]()
        for image in self._images:
            if image not in seen:
                groups.append(self.of(image))
                seen.update(*groups[-1])
        return groups
