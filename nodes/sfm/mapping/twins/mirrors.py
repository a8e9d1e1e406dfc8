"""Take mirrored photos out of a model. On a symmetric building they match well, and get a pose.

Descriptors only name the suspects, since the two halves of such a building mirror each other too. Geometry decides.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np

from covimap.nodes.sfm.geometry.descriptor_matching import mirror_votes
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.twins.flipping import Fit, fit_as_posed, fit_to_points
from covimap.nodes.sfm.mapping.twins.witness import REGION_IMAGES, Descriptors
from covimap.nodes.sfm.scene.checkpoint import protect
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

Group = frozenset[int]

_VOTERS, _FIRST_VOTERS = 256, 48  # features; the few spare most pairs the count of all
_CLEAR_LEAD = 0.2  # of the voters; a false alarm costs only time
_BOUNDARY_SHARE = 0.75  # of its best unflipped lead, which a mirrored photo beside a true one reaches when flipped
_PARTNERS = 4  # of an image, the strongest, whose leads are counted
_REFERENCES = 2  # images whose points a suspect is localised against, each way round


class Mirrors:
    """Nothing in a picture says which way round it is right, so of two kinds the fewer photos are the suspects.

    A photo loses its pose only if, flipped, it fits its own model clearly better than as it is. One that merely
    fits a model flipped, such as a photo without a pose or in another model, keeps everything and is flagged.
    """

    def __init__(self, scene: Reconstruction, descriptors: Descriptors, options: MappingOptions) -> None:
        self._scene, self._descriptors, self._options = scene, descriptors, options
        self._opposites: dict[int, set[int]] = defaultdict(set)  # by both images of a pair that looks mirrored
        self._votes = lru_cache(REGION_IMAGES**2)(self._count_votes)
        self._searched: set[int] = set()
        self._examined: dict[int, tuple[int, int]] = {}  # by image, its model and its number of pairs at the time
        self._unscreened: list[int] = []  # images whose pairs came before a restart, and after the last settling

    def resume(self) -> set[int]:
        """Take up a stored map. Readmit the photos that an earlier release excluded by their descriptors alone."""
        scene = self._scene
        self._unscreened = [i for i in scene.pairs if i >= scene.settled and not scene.arrays.tracked[i]]
        untested = [image for image in scene.pending if self._is_excluded(image) and image not in scene.fit_flipped]
        return set[int]().union(*map(self._readmit, untested))

    def forget(self, image: int) -> None:
        self._searched.discard(image)
        self._examined.pop(image, None)
        for other in self._opposites.pop(image, ()):
            self._opposites[other].discard(image)

    def note_pairs(self, pairs: Iterable[tuple[int, int]]) -> set[int]:
        """Note the pairs that look mirrored. A new pair reopens an exclusion; return the images that this concerns."""
        changed = set[int]()
        for pair in pairs:
            if not self._scene.arrays.tracked[list(pair)].all():
                self._compare(*pair)
                changed.update(*(self._readmit(image) for image in pair if self._is_excluded(image)))
        return changed

    def _readmit(self, image: int) -> set[int]:
        """Give an excluded photo its pairs back, to be posed and examined again. Return it and its partners."""
        scene = self._scene
        scene.set_obstacle(image, "few_points")
        self._examined.pop(image, None)
        for other in [other for other in scene.withheld.get(image, ()) if not self._is_excluded(other)]:
            scene.restore_pair(image, other)
        for other in scene.pairs[image]:
            self._compare(image, other)
        return {image, *scene.pairs[image]}

    def examine(self) -> set[int]:
        """Test the suspects whose evidence has changed. Return the photos that lost their pose, and their partners."""
        scene = self._scene
        self._search()
        states = {i: (scene.model_of(i), len(scene.pairs[i])) for i, others in self._opposites.items() if others}
        due = {image for image, state in states.items() if self._examined.get(image) != state}
        self._examined |= states
        if due:
            protect(scene)
            due |= scene.fit_flipped & states.keys()
        due = {image for image in due if not self._is_excluded(image)}
        for image in due:
            scene.flag_flipped(image, False)
        groups = {group for image in due for group in self._suspects_with(image)}
        changed, judged = set[int](), set[Group]()
        # Both sides of a boundary are suspects. The one that is opposed more is tested first.
        for group in sorted(groups, key=lambda group: (-sum(self._opposition(group)), len(group), -max(group))):
            changed |= self._judge(group, judged)
        return changed

    def _is_excluded(self, image: int) -> bool:
        return self._scene.pending.get(image) == "mirrored"

    def _search(self) -> None:
        """Without symmetry a mirrored photo matches no true one, so a leftover is compared with those around it."""
        scene, a = self._scene, self._scene.arrays
        while self._unscreened:
            for other in scene.pairs.get(image := self._unscreened.pop(), ()):
                self._compare(image, other)
        sizes = np.append(np.bincount(a.model[a.model >= 0]), 0)[a.model]  # by image, of its model
        for image in np.flatnonzero((sizes < sizes.max(initial=0)) & (a.camera >= 0) & (a.tracked == 0)).tolist():
            if image not in self._searched and not self._is_excluded(image):
                self._searched.add(image)
                start = max(image - REGION_IMAGES // 2, 0)
                for other in np.flatnonzero(sizes[start : image + REGION_IMAGES // 2] > sizes[image]).tolist():
                    self._compare(image, start + other)

    def _lead(self, first: int, second: int, voters: int = _VOTERS) -> float:
        """Return the share of features that match better unflipped, minus the share that match better flipped."""
        plain, flipped = self._votes(max(first, second), min(first, second), voters)
        return (plain - flipped) / voters

    def _count_votes(self, later: int, earlier: int, voters: int) -> tuple[int, int]:
        return mirror_votes(self._descriptors(later)[:voters], self._descriptors(earlier))

    def _compare(self, first: int, second: int) -> None:
        if self._lead(first, second, _FIRST_VOTERS) <= -_CLEAR_LEAD / 2 and self._lead(first, second) <= -_CLEAR_LEAD:
            self._opposites[first].add(second)
            self._opposites[second].add(first)

    def _neighbours(self, image: int) -> list[int]:
        others = [*sorted(self._opposites.get(image, ())), *self._scene.neighbours(image)[:_PARTNERS]]
        return [other for other in dict.fromkeys(others) if not self._is_excluded(other)]

    def _opposition(self, group: Group) -> list[float]:
        """Return how clearly each pair that leads out of the group looks mirrored, for those that do."""
        pairs = ((image, other) for image in group for other in self._opposites.get(image, set()) - group)
        return [-self._lead(*pair) for pair in pairs if not any(map(self._is_excluded, pair))]

    def _closest(self, group: Group) -> tuple[float, int, int]:
        """Return the best unflipped lead out of the group, with its image inside and its image outside."""
        pairs = ((image, other) for image in group for other in self._neighbours(image) if other not in group)
        return max(((self._lead(*pair), *pair) for pair in pairs), default=(0.0, -1, -1))

    def _is_suspect(self, group: Group) -> bool:
        """Whether the group resembles the rest more when flipped than as it is."""
        return bool(opposition := self._opposition(group)) and max(opposition) > self._closest(group)[0]

    def _suspects_with(self, image: int) -> Iterator[Group]:
        """Grow a group from the photo by its best unflipped leads, and yield it at each size at which it is suspect.

        It ends once it stands clearly apart, or would outnumber the rest of the model that it is compared with.
        """
        scene, group = self._scene, frozenset([image])
        if max(self._opposition(group), default=0.0) <= _BOUNDARY_SHARE * self._closest(group)[0]:
            return
        models = {scene.model_of(other) for other in (image, *self._opposites[image])} - {-1}
        largest = max(map(scene.images, sorted(models)), key=len, default=np.arange(0))
        rest = set(largest.tolist())
        while len(group) <= min(len(rest - group), REGION_IMAGES // 2) and not scene.arrays.tracked[list(group)].any():
            if rest.isdisjoint(other for member in group for other in self._opposites.get(member, set()) - group):
                return
            if self._is_suspect(group):
                yield group
            lead, _, closest = self._closest(group)
            if lead <= _BOUNDARY_SHARE * max(self._opposition(group), default=0.0):
                return
            group |= {closest}

    def _judge(self, suspects: Group, judged: set[Group]) -> set[int]:
        """Test photos that may be mirrored together. One that fits better as it is then testifies for the others."""
        scene, limits = self._scene, self._options.registration
        suspects = frozenset(image for image in suspects if not self._is_excluded(image))
        if suspects in judged or not self._is_suspect(suspects):
            return set()
        judged.add(suspects)
        fits, first = dict[int, tuple[int, Fit, Fit]](), self._closest(suspects)[1]
        for image in sorted(suspects, key=lambda image: (image != first, image)):
            _, plain, flipped = fits[image] = self._fit_both_ways(image, suspects)
            if plain.is_clearly_closer_than(flipped) and plain.inliers >= limits.min_inliers:
                scene.flag_flipped(image, False)
                return self._judge(suspects - {image}, judged)

        for image, (_, plain, flipped) in fits.items():
            scene.flag_flipped(image, flipped.inliers >= limits.sure_inliers and flipped.inliers > plain.inliers)
        refuted = [
            image
            for image, (model, plain, flipped) in fits.items()
            if image in scene.fit_flipped and scene.model_of(image) == model and flipped.is_clearly_better_than(plain)
        ]
        # Where none of them has a pose as it is, nothing was compared: they may show the other half of the building.
        return self._exclude(refuted) if any(fits[image][1].inliers for image in refuted) else set()

    def _fit_both_ways(self, image: int, suspects: Group) -> tuple[int, Fit, Fit]:
        """Return the largest model that the photo resembles, and its fits to that as it is and flipped."""
        scene = self._scene
        posed = [other for other in self._neighbours(image) if other not in suspects and other not in scene.pending]
        if not posed:
            return -1, Fit(), Fit()
        model = max(sorted(set(map(scene.model_of, posed))), key=lambda model: len(scene.images(model)))
        votes = {j: self._votes(max(image, j), min(image, j), _VOTERS) for j in posed if scene.model_of(j) == model}

        def fit(*, flipped: bool) -> Fit:
            references = sorted(votes, key=lambda other: -votes[other][flipped])[:_REFERENCES]
            return fit_to_points(scene, self._descriptors, image, references, suspects, self._options, flipped=flipped)

        if not (plain := fit(flipped=False)).inliers and scene.model_of(image) == model:
            plain = fit_as_posed(scene, image, suspects, self._options)
        return model, plain, fit(flipped=True)

    def _exclude(self, images: list[int]) -> set[int]:
        scene = self._scene
        protect(scene, set(map(scene.model_of, images)))
        changed = {other for image in images for other in (image, *scene.pairs[image])}
        for image in images:
            if image not in scene.pending:
                scene.unregister(image)
            for other in scene.neighbours(image):
                scene.withhold_pair(image, other)
        for image in images:
            scene.set_obstacle(image, "mirrored")
        return changed
