"""Re-match the photos of a mapper in the same process. There is no verdict here, so no weak pairs are sought."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.matching.rematching.merging import keypoint_rows, merge_matches
from covimap.nodes.sfm.matching.rematching.passes import Rematcher
from covimap.nodes.sfm.matching.rematching.planning import Matches, Ranking, Standing, Try
from covimap.nodes.sfm.matching.rematching.rankings import by_order, by_position
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.messages import NO_PAIR, FeatureKind, Keypoints
from covimap.protocol.tables import Photo, RematchedPair, ViewGraphNode

# Matches two images with features of some kind, and returns the matched keypoints of each in its upright picture.
PairMatcher = Callable[[tuple[int, int], FeatureKind], tuple[Keypoints, Keypoints]]


class LocalRematcher(Rematcher):
    """`views` are the nodes of matching's view graph."""

    def __init__(
        self, mapper: Mapper, photos: Mapping[int, Photo], views: Mapping[int, ViewGraphNode], matcher: PairMatcher
    ) -> None:
        self._mapper, self._scene = mapper, mapper.scene
        self._photos, self._views, self._matcher = photos, views, matcher
        self._tries: dict[int, list[RematchedPair]] = defaultdict(list)

    def view(self, image: int) -> ViewGraphNode:
        return self._views[image]

    def inlier_counts(self, image: int) -> Mapping[int, int]:
        return {other: self._scene.inlier_count(image, other) for other in self._scene.pairs[image]}

    def tries(self, image: int) -> list[RematchedPair]:
        return self._tries[image]

    def standing(self) -> Standing:
        scene = self._scene
        images = {image: (scene.model_of(image), scene.pending.get(image, "")) for image in scene.pairs}
        posed = [image for image in scene.pairs.keys() - scene.pending.keys() if not scene.arrays.tracked[image]]
        cameras = ((int(scene.arrays.camera[image]), scene.calibration(image).group) for image in posed)
        return Standing.of(images, cameras, scene.withheld_pairs(), fit_flipped=scene.fit_flipped)

    def matches(self) -> AbstractContextManager[Matches]:
        return nullcontext(self)

    def rankings(self, standing: Standing, kind: FeatureKind) -> list[Ranking]:
        return [rank(self._photos, standing.seekers) for rank in (by_order, by_position)]

    def settle(self) -> None:
        self._mapper.settle()

    def match(self, tries: list[Try], kind: FeatureKind) -> bool:
        scene, gained = self._scene, False
        for one in tries:
            (first, second), sides = one.pair, self._matcher(one.pair, kind)
            self._tries[one.seeker].append(RematchedPair(one.other, kind, one.sought, len(sides[0].xy)))
            found, known = np.column_stack([self._rows(first, sides[0]), self._rows(second, sides[1])]), NO_PAIR.matches
            if second in scene.pairs[first]:
                known = np.column_stack(scene.matches(first, second)) - scene.arrays.first[[first, second]]
            if len(matches := merge_matches(known, found)) > len(known):
                self._mapper.replace_pair(first, second, matches)
                gained = True
        return gained

    def _rows(self, image: int, found: Keypoints) -> np.ndarray:
        """Return the rows of these keypoints among the image's features, to which the new ones are added."""
        a, photo = self._scene.arrays, self._photos[image]
        own, xy = slice(a.first[image], a.end[image]), turn_pixels(found.xy, photo.width, photo.height, photo.turns)
        rows, new = keypoint_rows(Keypoints(a.xy[own], 1 / a.weight[own], a.colour[own]), replace(found, xy=xy))
        if len(new.xy):
            self._scene.add_features(image, new)
        return rows
