"""The second try on a variation, in one process. It has no verdict, so it seeks only what the mapper has left over."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from covimap.nodes.matching.additions import joined, places
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.matching.rematching.pairs import link
from covimap.nodes.sfm.matching.rematching.planning import PASSES, Pass, Planner, Standing, Try
from covimap.nodes.sfm.matching.rematching.rankings import by_order, by_position
from covimap.protocol.features import concatenate, take
from covimap.protocol.messages import NO_PAIR, FeatureKind, Keypoints
from covimap.protocol.tables import RematchedPair, ViewGraphNode
from covimap.tools.bench.harm.variations import Variation
from covimap.tools.bench.replay import Collected, Matching


class Rematching:
    """A planner's `Matches` for photos that have been mapped, and the loop that carries its plans out."""

    def __init__(self, variation: Variation, images: Collected, matching: Matching, pipeline: Pipeline) -> None:
        self._variation, self._photos, self._pipeline = variation, dict(enumerate(images.photos)), pipeline
        self._views = matching.graph.views
        self._keypoints = [features.keypoints for features in images.features]
        self._pairs = {(i, j) if i > j else (j, i): rows[:, :: 1 if i > j else -1] for i, j, rows in matching.pairs}
        self._tries: dict[int, list[RematchedPair]] = defaultdict(list)

    def view(self, image: int) -> ViewGraphNode:
        return self._views[image]

    def partners(self, image: int) -> Mapping[int, int]:
        return {sum(pair) - image: len(rows) for pair, rows in self._pairs.items() if image in pair}

    def tries(self, image: int) -> list[RematchedPair]:
        return self._tries[image]

    def run(self) -> bool:
        """Try waves and settle until nothing more is found. Return whether anything was."""
        found = False
        while True:
            scene = self._pipeline.mapper.scene
            standing = Standing(
                {image: scene.model_of(image) for image in scene.pairs if scene.pending.get(image) != "mirrored"},
                frozenset(image for image, obstacle in scene.pending.items() if obstacle == "no_parallax"),
                barred=frozenset((image, other) for image, others in scene.withheld.items() for other in others),
            )
            if not any(self._try(standing, wave) for wave in PASSES if standing.seekers and wave.kind != "learned"):
                return found
            found = True
            self._pipeline.finish()

    def _try(self, standing: Standing, wave: Pass) -> bool:
        planner = Planner(self, standing)
        rankings = [rank(self._photos, standing.seekers) for rank in (by_order, by_position)]
        gains = [self._match(one, wave.kind) for one in planner.seek(wave, rankings)]
        return any(gains + [self._match(one, wave.kind) for one in planner.support(wave.kind)])

    def _match(self, one: Try, kind: FeatureKind) -> bool:
        names = tuple(self._photos[image].name for image in one.pair)
        sides = self._variation.source.remembered((*names, kind), lambda: self._linked(one.pair, kind))
        self._tries[one.seeker].append(RematchedPair(one.other, kind, one.sought, len(sides[0].xy)))
        if not len(sides[0].xy):
            return False
        before = self._pairs.get(one.pair, NO_PAIR.matches)
        matches = joined(before, np.column_stack([self._rows(*side) for side in zip(one.pair, sides, strict=True)]))
        if gained := len(matches) > len(before):
            self._pairs[one.pair] = matches
            self._pipeline.mapper.replace_pair(*one.pair, matches)
        return gained

    def _linked(self, pair: tuple[int, int], kind: FeatureKind) -> tuple[Keypoints, Keypoints]:
        (first, second), options = (self._variation.features(image, kind) for image in pair), PairOptions()
        lenses = self._variation.photo(pair[0]).lens(), self._variation.photo(pair[1]).lens()
        enough = min(len(first.descriptors), len(second.descriptors)) >= options.min_inliers
        rows = link(first, second, options, lenses, "sift") if enough else NO_PAIR.matches
        return take(first.keypoints, rows[:, 0]), take(second.keypoints, rows[:, 1])

    def _rows(self, image: int, found: Keypoints) -> np.ndarray:
        rows, new = places(self._keypoints[image], self._variation.edited(image, found))
        if len(new.xy):
            self._keypoints[image] = concatenate(self._keypoints[image], new)
            self._pipeline.mapper.add_features(image, self._photos[image], new)
        return rows
