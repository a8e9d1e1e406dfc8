"""Choose the pairs for a new image: the paper's iterative matching, online."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.matching.options import SelectionOptions
from covimap.nodes.sfm.matching.view_graph import PairId, ViewGraph, pair_id
from covimap.protocol.messages import Pair
from covimap.protocol.tables import ViewGraphNode

# Both yield pairs to try, and are sent their results. The second returns those that passed verification.
Rounds = Generator[list[PairId], dict[PairId, Pair], None]
_Round = Generator[list[PairId], dict[PairId, Pair], dict[PairId, Pair]]

# From XRSfM, the authors' program: 15 of an image's ranks 6 to 25 must be registrable, or 35 of its ranks 6 to 50.
_VOTES = ((25, 15), (50, 35))

# The rest bound the work for one image, which the paper's batch program need not. They were chosen, not fitted.
_ROUND_PAIRS = 4  # small rounds let the tracks from one make pairs of the next needless
_PROBES = 2  # unlinked neighbours in a round
_NEARBY = 16  # images by position, which count as neighbours whatever they look like
_FAR_DEVIATIONS = 4.0  # of two positions, beyond the reach of both images
_REVISITED_IMAGES = 3
_FRAME_FIRST_NEIGHBOURS = 3
_FRAME_COVISIBLE_PAIRS = 2
_MEMBER_PAIRS = 2  # other clusters that a new member is matched with
_LATEST_MEMBERS = 16  # of each cluster, that a new representative considers
_ENOUGH_VERIFIED_PAIRS = 3  # an older image with fewer verified pairs is weakly connected, and gets more tries

# Of the cells of a photo that have some features, a near-identical one matches nearly all.
_COVER_CELLS, _DETAILED_FEATURES, _MIN_COVER = 14, 4, 0.8


def _first_round(options: SelectionOptions, images: int, frame: bool) -> int:
    """Return how many retrieved neighbours the latest of so many images is matched with first."""
    if frame:
        return _FRAME_FIRST_NEIGHBOURS
    return options.neighbours if images <= options.exhaustive_up_to_images else options.first_neighbours


def predict_first_round(graph: ViewGraph, image: int, similar: list[int], place: int, frame: bool) -> list[PairId]:
    """Predict the first pairs of the image at `place` (from 1) in the queue; right unless one ahead joins a cluster."""
    views, options = graph.views, graph.options
    neighbours = list(dict.fromkeys(views[other].representative if other in views else other for other in similar))
    count = _first_round(options, len(views) + place, frame) if options.strategy == "covisibility" else None
    return [pair_id(image, other) for other in neighbours[: options.neighbours][:count]]


class _Candidates(NamedTuple):
    """An image's untried neighbours."""

    covisible: list[int]  # by the patch graph's prediction, likeliest first
    unlinked: list[int]  # those that no track or short path leads to, most similar first
    nearby: list[int]  # the same by position, nearest first


class PairSearch:
    """The pairs that are tried for one image's sake. `verified` holds those that passed."""

    def __init__(self, graph: ViewGraph, image: int) -> None:
        self.verified: dict[PairId, Pair] = {}
        self.tried = 0
        self._graph = graph
        self._options = graph.options
        self._image = image
        self._affected: dict[int, None] = {}  # older images to which a path may have opened, in order
        self._nearest = cache(partial(graph.places.nearest, count=_NEARBY if graph.options.positions else 0))

    def predict_pairs(self) -> Iterator[PairId]:
        """Yield the pairs that later rounds may ask for, as things stand. This changes nothing."""
        older = (image for image in self._affected if image != self._image and image in self._graph.patches)
        if self._options.strategy != "covisibility" or self._image not in self._graph.patches:
            return
        own = self._candidates(self._image)
        yield from (pair_id(self._image, other) for other in own.covisible[:_ROUND_PAIRS])
        yield from (pair_id(self._image, other) for other in self._probes(self._image, own))
        for image in islice(older, _REVISITED_IMAGES if self._options.revisit else 0):
            yield from (pair_id(image, other) for other in self._candidates(image).covisible[:_ROUND_PAIRS])
        yield from (pair_id(self._image, other) for other in own.covisible[_ROUND_PAIRS : 2 * _ROUND_PAIRS])

    def _match(self, image: int, others: Iterable[int]) -> _Round:
        return self._match_pairs([pair_id(image, other) for other in self._graph.untried(image, others)])

    def _match_pairs(self, pairs: list[PairId]) -> _Round:
        if not pairs:
            return {}
        results = yield pairs
        self.tried += len(pairs)
        for pair in pairs:
            self._graph.note_tried(*pair)
        return {pair: results[pair] for pair in pairs if len(results[pair].matches)}

    def _add_verified(self, verified: dict[PairId, Pair]) -> None:
        for pair, result in verified.items():
            self._graph.add_pair(*pair, result.matches)
        self.verified |= verified
        matched = [image for pair in verified for image in pair]
        newly_registrable = self._graph.simulate_registration(matched)
        self._affected |= dict.fromkeys(newly_registrable + matched)

    def _try(self, image: int, others: Iterable[int]) -> _Round:
        verified = yield from self._match(image, others)
        self._add_verified(verified)
        return verified

    def _expand(self, image: int) -> Rounds:
        """Run the paper's Algorithm 2. Where it predicts nothing, probe unlinked images for loops and other scenes."""
        if not self._graph.views[image].registrable:
            yield from self._try(image, self._candidates(image).nearby[:_ROUND_PAIRS])
        if self._options.vote:
            yield from self._vote(image)
        for _ in range(self._options.rounds):
            candidates = self._candidates(image)
            if candidates.covisible:
                yield from self._try(image, candidates.covisible[:_ROUND_PAIRS])
                continue
            verified_probes = yield from self._try(image, self._probes(image, candidates))
            if not verified_probes:
                return

    def _candidates(self, image: int) -> _Candidates:
        graph, options = self._graph, self._options
        similar = graph.untried(image, graph.views[image].neighbours)
        nearby = graph.untried(image, self._nearest(image))
        untried = list(dict.fromkeys(similar + nearby))
        if not untried or not graph.views[image].registrable:
            return _Candidates([], similar, nearby)
        links = graph.patches.covisibility(image)
        covisible = [
            other
            for other in untried
            if links.patches.get(other, 0) >= options.min_covisible_patches
            and links.shared_tracks[other] <= options.enough_shared_tracks
        ]
        covisible.sort(key=lambda other: -links.patches[other])
        unlinked = ([other for other in ranked if other not in links.patches] for ranked in (similar, nearby))
        return _Candidates(covisible, *unlinked)

    def _probes(self, image: int, candidates: _Candidates) -> list[int]:
        """Return the unlinked images to try.

        The most similar is tried wherever it lies, so that false positions cannot keep two parts apart.
        """
        similar, nearest = candidates.unlinked[:_PROBES], candidates.nearby[:1]
        similar[1:] = (other for other in similar[1:] if not self._beyond_reach(image, other, _FAR_DEVIATIONS))
        return similar + [other for other in nearest if other not in similar and not self._beyond_reach(image, other)]

    def _beyond_reach(self, image: int, other: int, deviations: float = 0.0) -> bool:
        """Return whether the two images were taken farther apart than any verified pair of either."""
        graph = self._graph
        if not self._options.positions or (distance_m := graph.places.distance_m(image, other)) is None:
            return False
        own_m, other_m = graph.reach_m(image), graph.reach_m(other)
        if own_m is None or other_m is None:
            return False
        return distance_m > max(own_m, other_m) + deviations * graph.places.deviation_m(image, other)

    def _vote(self, image: int) -> Rounds:
        """Try more pairs for an image that is not registrable, but resembles many that are."""
        views, first = self._graph.views, self._options.first_neighbours
        for last_rank, needed in _VOTES:
            ranked = views[image].neighbours[first:last_rank]
            voters = [other for other in ranked if other in views and views[other].registrable]
            # The count is taken as a share of the ranks, since a young map does not fill them.
            if len(voters) * (last_rank - first) < needed * len(ranked):
                continue
            while not views[image].registrable and (others := self._graph.untried(image, voters)):
                yield from self._try(image, others[:_ROUND_PAIRS])

    def _revisit(self) -> Rounds:
        """Expand once more from the older images that new matches have touched."""
        visited = {self._image}
        for _ in range(_REVISITED_IMAGES):
            waiting = (image for image in self._affected if image not in visited and image in self._graph.patches)
            if (older := next(waiting, None)) is None:
                return
            visited.add(older)
            yield from self._try(older, self._candidates(older).covisible[:_ROUND_PAIRS])


class PairSelection(PairSearch):
    """The choice of all the pairs that one new image causes.

    A `frame` of a stream gets fewer tries: tracks tie it to the frames before, and the next one will try again.
    """

    def __init__(
        self, graph: ViewGraph, image: int, xy: np.ndarray, similarities: dict[int, float], *, frame: bool = False
    ) -> None:
        super().__init__(graph, image)
        self._frame = frame
        self._xy = xy

        self._similarities: dict[int, float] = {}  # a cluster ranks where its most similar image does
        for other, similarity in similarities.items():
            if other in graph.views:
                self._similarities.setdefault(graph.views[other].representative, similarity)
        neighbours = list(self._similarities)[: self._options.neighbours]
        self._view = ViewGraphNode(image, neighbours, [self._similarities[other] for other in neighbours])
        graph.add_view(image, self._view)
        graph.changed.add(image)

    def run(self, match: Callable[[list[tuple[int, int]]], Iterable[Pair]]) -> None:
        """Go through all the `rounds`, with a function that matches each round's pairs."""
        rounds = self.rounds()
        with suppress(StopIteration):
            pairs = list(next(rounds))
            while True:
                pairs = list(rounds.send(dict(zip(pairs, match(pairs), strict=True))))

    def rounds(self) -> Rounds:
        graph, options, image = self._graph, self._options, self._image
        if options.strategy != "covisibility" or len(self._xy) == 0:
            graph.represent(image, self._xy)
            if len(self._xy):
                yield from self._try(image, graph.views if options.strategy == "exhaustive" else self._view.neighbours)
            return

        first_count = _first_round(options, len(graph.views), self._frame)
        initial = yield from self._match(image, self._view.neighbours[:first_count])
        if options.clusters and (representative := self._near_identical(initial)) is not None:
            graph.join_cluster(image, representative)
            self._add_verified(initial)
            yield from self._try(image, self._connected_clusters(representative))
            return

        graph.represent(image, self._xy)
        self._add_verified(initial)
        ranks = self._enter_older_rankings() if options.revisit else {}
        if self._frame:
            yield from self._expand_frame()
            return
        yield from self._try(image, self._weak_reverse_neighbours(ranks))
        yield from self._expand(image)
        if options.revisit:
            yield from self._revisit()
        yield from self._try(image, self._weak_members())

    def _expand_frame(self) -> Rounds:
        """Run one small round. A probe that passes may have found a loop, which is worth a photo's expansion."""
        candidates = self._candidates(self._image)
        probes = self._probes(self._image, candidates)
        verified = yield from self._try(self._image, candidates.covisible[:_FRAME_COVISIBLE_PAIRS] + probes)
        if any(pair_id(self._image, probe) in verified for probe in probes):
            yield from self._expand(self._image)

    def _near_identical(self, verified: dict[PairId, Pair]) -> int | None:
        """Return the best-matched image of those that show nearly the same view, if any does."""
        options = self._options
        counts_and_images = [
            (len(result.matches), second if first == self._image else first)
            for (first, second), result in verified.items()
            if result.motion <= options.max_cluster_motion
            and len(result.matches) >= options.min_cluster_overlap * len(self._xy)
            and (self._frame or self._covers_picture(result.matches[:, int(first != self._image)]))
        ]
        return max(counts_and_images)[1] if counts_and_images else None

    def _covers_picture(self, rows: np.ndarray) -> bool:
        """Return whether these features cover the image. Duplicate structure in other surroundings leaves gaps."""
        xy = self._xy - self._xy.min(axis=0)
        cells = (xy / (xy.max(axis=0) + 1) * _COVER_CELLS).astype(int) @ (1, _COVER_CELLS)
        detailed = np.flatnonzero(np.bincount(cells) >= _DETAILED_FEATURES)
        return np.isin(detailed, cells[rows]).sum() >= _MIN_COVER * len(detailed)

    def _connected_clusters(self, representative: int) -> list[int]:
        """Return for a new member the representatives that share the most inliers with its own."""
        counts = self._graph.inlier_counts[representative]
        strongest_first = sorted(counts, key=lambda other: -counts[other])
        representatives = (other for other in strongest_first if other in self._graph.representatives)
        return self._graph.untried(self._image, representatives)[:_MEMBER_PAIRS]

    def _weak_members(self) -> list[int]:
        """Return for a new representative the weakly connected members of the clusters that it matched."""
        graph = self._graph
        clusters = (graph.members.get(other, []) for other in graph.inlier_counts[self._image])
        latest = (member for members in clusters for member in members[-_LATEST_MEMBERS:])
        weak = (member for member in latest if len(graph.inlier_counts[member]) < _ENOUGH_VERIFIED_PAIRS)
        return graph.untried(self._image, weak)[: self._options.neighbours // 2]

    def _enter_older_rankings(self) -> dict[int, int]:
        """Put the image among older ones' retrieved neighbours. Returns its rank with each."""
        return {
            older: self._graph.offer_neighbour(older, self._image, similarity)
            for older, similarity in self._similarities.items()
        }

    def _weak_reverse_neighbours(self, ranks: dict[int, int]) -> list[int]:
        """Return the weakly connected older images that would have tried this one first, had it come before them."""
        graph, first = self._graph, self._options.first_neighbours
        reverse_neighbours = sorted((older for older in ranks if ranks[older] < first), key=ranks.__getitem__)
        weak = (
            older
            for older in reverse_neighbours
            if not graph.views[older].registrable or len(graph.inlier_counts[older]) < _ENOUGH_VERIFIED_PAIRS
        )
        return graph.untried(self._image, weak)[:first]


class RetrySearch(PairSearch):
    """Match pairs of a known image that a worker failed at, and go on from those that pass."""

    def rounds(self, pairs: list[PairId]) -> Rounds:
        self._add_verified((yield from self._match_pairs(pairs)))
        if self.verified and self._options.strategy == "covisibility" and self._image in self._graph.patches:
            yield from self._expand(self._image)
            if self._options.revisit:
                yield from self._revisit()
