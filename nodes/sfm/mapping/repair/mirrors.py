"""Take mirrored photos out of a model. On a symmetric building they match well, and get a pose.

Descriptors only name the suspects, since the two halves of such a building mirror each other too. Geometry decides.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from covimap.nodes.sfm.diagnostics.background_features import REGION_IMAGES
from covimap.nodes.sfm.geometry.descriptor_matching import mirror_votes
from covimap.nodes.sfm.mapping.repair.flipping import PoseFit, fit_as_posed, fit_to_points
from covimap.nodes.sfm.mapping.repair.repair import Edit, Repair
from covimap.nodes.sfm.mapping.workspace import Workspace
from covimap.nodes.sfm.scene.changes import Change

Group = frozenset[int]

_VOTERS, _FIRST_VOTERS = 256, 48  # features; the few spare most pairs the count of all
_NEIGHBOURS = 4  # of an image, the strongest, whose leads are counted
_REFERENCES = 2  # images whose points a suspect is localised against, each way round


@dataclass(frozen=True)
class MirrorLimits:
    clear_lead: float = 0.2  # of the voters; a false alarm costs only time
    boundary_share: float = 0.75  # of its best unflipped lead, which a mirrored photo by a true one has when flipped


class MirrorExclusion(Repair):
    """Nothing in a picture says which way round it is right, so of two kinds the fewer photos are the suspects.

    A photo loses its pose only if, flipped, it fits its own model clearly better than as it is. One that merely
    fits a model flipped, such as a photo without a pose or in another model, keeps everything and is flagged.
    """

    step = "mirrors"

    def __init__(self, space: Workspace) -> None:
        super().__init__(space)
        self._limits, self._descriptors, changes = MirrorLimits(), space.diagnostics.descriptors, space.scene.changes
        self._matched = changes.cursor(self.step, Change.MATCHED | Change.CONNECTED | Change.REMATCHED)
        self._suspects = changes.cursor("mirror suspects")  # so that a restart before the pause loses none
        self._opposites: dict[int, set[int]] = changes.memo()  # by both images of a pair that looks mirrored
        self._screened: dict[int, set[int]] = changes.memo()  # by the later image of a pair, the earlier ones
        self._searched: dict[int, bool] = changes.memo()
        self._examined: dict[int, tuple[int, int]] = changes.memo()  # its model and its number of pairs at the time
        self._votes = lru_cache(REGION_IMAGES**2)(self._count_votes)

    def resume(self) -> bool:
        """Readmit the photos that an earlier release excluded by their descriptors alone."""
        scene = self.scene
        self._matched.add(self._suspects.images)
        untested = [image for image in scene.pending if self._is_excluded(image) and image not in scene.fit_flipped]
        self._searched |= {image: True for image in self._outside_the_largest()[0] if image < scene.settled}
        scene.require(untested)
        for image in untested:
            self._readmit(image)
        return bool(untested)

    def check_changes(self, *, paused: bool) -> Iterator[Edit]:
        """Note the new pairs that look mirrored, and at a pause test the suspects whose evidence has changed."""
        scene = self.scene
        for image in self._matched.take():
            for other in list(scene.pairs[image]):
                self._screen(max(image, other), min(image, other))
        if not paused:
            return
        self._search()
        self._suspects.take()
        for others in self._opposites.values():
            others &= scene.pairs.keys() & others
        states = self._states()
        due = {image for image, state in states.items() if self._examined.get(image) != state}
        if due:  # a suspect is compared with its opposites, which it need not match
            scene.require(image for image, others in self._opposites.items() if others)
            states = self._states()
        self._examined |= states
        due |= scene.fit_flipped & states.keys() if due else set()
        due = {image for image in due if not self._is_excluded(image)}
        for image in due:
            scene.flag_flipped(image, False)
        groups, judged = {group for image in due for group in self._suspects_with(image)}, set[Group]()
        # Both sides of a boundary are suspects. The one that is opposed more is tested first.
        for group in sorted(groups, key=lambda group: (-sum(self._opposition(group)), len(group), -max(group))):
            if mirrored := self._judge(group, judged):
                images = np.unique([other for image in mirrored for other in (image, *scene.pairs[image])])
                yield Edit(self.step, images, partial(_exclude, mirrored, images.tolist()), splits=True)

    def _states(self) -> dict[int, tuple[int, int]]:
        """Return the model and the number of pairs of each loaded image that has an opposite."""
        scene = self.scene
        opposed = (image for image, others in self._opposites.items() if others and image not in scene.unloaded)
        return {image: (scene.model_of(image), len(scene.pairs[image])) for image in opposed}

    def _screen(self, later: int, earlier: int) -> None:
        """Compare a new pair's descriptors. It also reopens the question of a photo that has been excluded."""
        if (
            earlier not in self._screened.setdefault(later, set())
            and not self.scene.arrays.tracked[[later, earlier]].all()
        ):
            self._screened[later].add(earlier)
            self._compare(later, earlier)
            for image in filter(self._is_excluded, (later, earlier)):
                self._readmit(image)

    def _readmit(self, image: int) -> None:
        """Give an excluded photo its pairs back, to be posed and examined again."""
        scene = self.scene
        scene.set_obstacle(image, "few_points")
        self._examined.pop(image, None)
        self._searched.pop(image, None)
        for other in [other for other in scene.withheld.get(image, ()) if not self._is_excluded(other)]:
            scene.restore_pair(image, other)
        for other in scene.pairs[image]:
            self._compare(image, other)
        scene.changes.record(Change.RESTRUCTURED, [image, *scene.pairs[image]])

    def _is_excluded(self, image: int) -> bool:
        return self.scene.pending.get(image) == "mirrored"

    def _search(self) -> None:
        """Compare each photo outside the largest model with those that came about the same time.

        Without symmetry, a mirrored photo matches no true one.
        """
        images, sizes = self._outside_the_largest()
        for image in images:
            if image not in self._searched and not self._is_excluded(image):
                self._searched[image] = True
                start = max(image - REGION_IMAGES // 2, 0)
                for other in np.flatnonzero(sizes[start : image + REGION_IMAGES // 2] > sizes[image]).tolist():
                    self._compare(image, start + other)

    def _outside_the_largest(self) -> tuple[list[int], np.ndarray]:
        """Return the photos that are not in the largest model, and by image the size of its model."""
        a = self.scene.arrays
        sizes = np.append(np.bincount(a.model[a.model >= 0]), 0)[a.model]
        return np.flatnonzero((sizes < sizes.max(initial=0)) & (a.camera >= 0) & (a.tracked == 0)).tolist(), sizes

    def _lead(self, first: int, second: int, voters: int = _VOTERS) -> float:
        """Return the share of features that match better unflipped, minus the share that match better flipped."""
        plain, flipped = self._votes(max(first, second), min(first, second), voters)
        return (plain - flipped) / voters

    def _count_votes(self, later: int, earlier: int, voters: int) -> tuple[int, int]:
        return mirror_votes(self._descriptors(later)[:voters], self._descriptors(earlier))

    def _compare(self, first: int, second: int) -> None:
        clear = self._limits.clear_lead
        if self._lead(first, second, _FIRST_VOTERS) <= -clear / 2 and self._lead(first, second) <= -clear:
            self._opposites.setdefault(first, set()).add(second)
            self._opposites.setdefault(second, set()).add(first)
            self.scene.require((first, second))
            self._suspects.add((first, second))

    def _neighbours(self, image: int) -> list[int]:
        others = [*sorted(self._opposites.get(image, ())), *self.scene.neighbours(image)[:_NEIGHBOURS]]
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
        """Return whether the group resembles the rest more when flipped than as it is."""
        return bool(opposition := self._opposition(group)) and max(opposition) > self._closest(group)[0]

    def _suspects_with(self, image: int) -> Iterator[Group]:
        """Grow a group from the photo by its best unflipped leads, and yield it at each size at which it is suspect.

        It ends once it stands clearly apart, or would outnumber the rest of the model that it is compared with.
        """
        scene, group = self.scene, frozenset([image])
        if max(self._opposition(group), default=0.0) <= self._limits.boundary_share * self._closest(group)[0]:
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
            if lead <= self._limits.boundary_share * max(self._opposition(group), default=0.0):
                return
            group |= {closest}

    def _judge(self, suspects: Group, judged: set[Group]) -> list[int]:
        """Return the suspects that are mirrored. One that fits better as it is becomes a reference for the others."""
        scene, limits = self.scene, self.options.registration
        suspects = frozenset(image for image in suspects if not self._is_excluded(image))
        if suspects in judged or not self._is_suspect(suspects):
            return []
        judged.add(suspects)
        fits, first = dict[int, tuple[int, PoseFit, PoseFit]](), self._closest(suspects)[1]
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
        return refuted if any(fits[image][1].inliers for image in refuted) else []

    def _fit_both_ways(self, image: int, suspects: Group) -> tuple[int, PoseFit, PoseFit]:
        """Return the largest model that the photo resembles, and its fits to that as it is and flipped."""
        scene = self.scene
        posed = [other for other in self._neighbours(image) if other not in suspects and other not in scene.pending]
        if not posed:
            return -1, PoseFit(), PoseFit()
        model = max(sorted(set(map(scene.model_of, posed))), key=lambda model: len(scene.images(model)))
        votes = {j: self._votes(max(image, j), min(image, j), _VOTERS) for j in posed if scene.model_of(j) == model}

        def fit(*, flipped: bool) -> PoseFit:
            references = sorted(votes, key=lambda other: -votes[other][flipped])[:_REFERENCES]
            return fit_to_points(scene, self._descriptors, image, references, suspects, self.options, flipped=flipped)

        if not (plain := fit(flipped=False)).inliers and scene.model_of(image) == model:
            plain = fit_as_posed(scene, image, suspects, self.options)
        return model, plain, fit(flipped=True)


def _exclude(mirrored: list[int], neighbourhood: list[int], space: Workspace) -> list[int]:
    scene = space.scene
    for image in mirrored:
        if image not in scene.pending:
            scene.unregister(image)
        for other in scene.neighbours(image):
            scene.withhold_pair(image, other)
    for image in mirrored:
        scene.set_obstacle(image, "mirrored")
    return neighbourhood
