"""Keep mirrored photos out of the map. On a symmetric building they match well, and would get a pose."""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache

from scipy.cluster.hierarchy import DisjointSet

from covimap.nodes.geometry.likeness import mirror_votes
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.twins.sides import Claims, Sides
from covimap.nodes.mapping.twins.witness import REGION_IMAGES, Descriptors, surroundings

_VOTERS, _FIRST_VOTERS = 256, 48  # features; the few spare most pairs the count of all
_CLEAR_LEAD = 0.27
# A symmetric facade also looks mirrored from the other side of its axis, with about half the lead of a true view.
_SYMMETRIC_SHARE = 0.6


class Mirrors:
    """Nothing in a picture says which way round it is right, so of two kinds the fewer photos are the mirrored ones."""

    def __init__(self, scene: Scene, descriptors: Descriptors) -> None:
        self._scene, self._descriptors = scene, descriptors
        self._opposites: dict[int, set[int]] = defaultdict(set)  # by both images of a pair that looks mirrored
        self._counted = lru_cache(REGION_IMAGES**2)(self._count)
        self._searched: set[int] = set()

    def forget(self, image: int) -> None:
        self._searched.discard(image)
        for other in self._opposites.pop(image, ()):
            self._opposites[other].discard(image)

    def note_pairs(self, pairs: Iterable[tuple[int, int]]) -> set[int]:
        """Returns the images that have lost or regained pairs."""
        tracked, doubted = self._scene.arrays.tracked, set[int]()
        for pair in pairs:
            if not tracked[list(pair)].all() and (self._look_opposite(*pair) or any(map(self._is_mirrored, pair))):
                doubted.update(pair)
        return self._sort(doubted) if doubted else set()

    def search_pending(self) -> set[int]:
        """Without symmetry a mirrored photo matches nothing, so it is held against those that came with it."""
        scene, changed = self._scene, set[int]()
        for image in sorted(scene.pending.keys() - self._searched):
            self._searched.add(image)
            if not scene.arrays.tracked[image] and not self._is_mirrored(image):
                others = range(image - REGION_IMAGES // 2, image + REGION_IMAGES // 2)
                changed |= self.note_pairs((image, j) for j in others if j in scene.pairs and j not in scene.pending)
        return changed

    def _is_mirrored(self, image: int) -> bool:
        return self._scene.pending.get(image) == "mirrored"

    def _lead(self, first: int, second: int, voters: int = _VOTERS) -> float:
        """Of the votes for plain over those for mirrored, as a share of the voters."""
        return self._counted(max(first, second), min(first, second), voters)

    def _count(self, later: int, earlier: int, voters: int) -> float:
        plain, flipped = mirror_votes(self._descriptors(later)[:voters], self._descriptors(earlier))
        return (plain - flipped) / voters

    def _look_opposite(self, first: int, second: int) -> bool:
        if self._lead(first, second, _FIRST_VOTERS) > -_CLEAR_LEAD / 2 or self._lead(first, second) > -_CLEAR_LEAD:
            return False
        self._opposites[first].add(second)
        self._opposites[second].add(first)
        return True

    def _neighbours(self, image: int) -> list[int]:
        return [
            *sorted({*self._opposites.get(image, ()), *self._scene.withheld.get(image, ())}),
            *self._scene.partners(image),
        ]

    def _sort(self, doubted: set[int]) -> set[int]:
        scene, region = self._scene, surroundings(doubted, self._neighbours)
        heard = {image for image in region if image in doubted or region.issuperset(self._neighbours(image))}
        before = set(filter(self._is_mirrored, region))
        # Where the region is only a part of the map, what was found before stands for the rest.
        mirrored = self._fewer(region, set() if heard == region else before)
        turned = sorted((mirrored ^ before) & heard)
        changed = {other for image in turned for other in (image, *self._neighbours(image))}
        for image in turned:
            if image not in scene.pending:
                scene.unregister(image)
            scene.set_obstacle(image, "mirrored" if image in mirrored else "few_points")
        for image in before.intersection(turned):
            for other in [other for other in scene.withheld.get(image, ()) if not self._is_mirrored(other)]:
                scene.restore_pair(image, other)
        for image in filter(self._is_mirrored, sorted(region | doubted)):
            for other in scene.partners(image):
                scene.withhold_pair(image, other)
        return changed

    def _fewer(self, region: set[int], known: set[int]) -> set[int]:
        """The photos on the lesser side of each group that clear leads connect."""
        leads = {(i, j): self._lead(i, j) for i in region for j in self._neighbours(i) if j < i and j in region}
        sides = Sides(sorted(region))
        sides.hear(_clear(leads))

        mirrored = set[int]()
        for first, second in sides.groups():
            group, outside = first | second, {}
            for pair in sorted(
                pair for pair in leads if leads[pair] > _CLEAR_LEAD / 2 and len(group.intersection(pair)) == 1
            ):
                outside[min(set(pair) - group)] = min(group.intersection(pair))
            # Images outside the group that match a side as it is count for half.
            weights = [
                len(side ^ (known & group)) + sum(j in side for j in outside.values()) / 2 for side in (first, second)
            ]
            mirrored |= first if second and weights[0] < weights[1] else second
        return {image for image in mirrored if not self._scene.arrays.tracked[image]}


def _clear(leads: Claims) -> Claims:
    """A mirrored lead says nothing where a chain of plain ones, too strong to come from symmetry, joins its photos."""
    chains, clear = DisjointSet(image for pair in leads for image in pair), {}
    for pair, lead in sorted(leads.items(), key=lambda claim: -max(claim[1], -_SYMMETRIC_SHARE * claim[1])):
        if lead > 0:
            chains.merge(*pair)
        if lead >= _CLEAR_LEAD or (lead <= -_CLEAR_LEAD and not chains.connected(*pair)):
            clear[pair] = lead
    return clear
