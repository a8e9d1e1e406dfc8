"""Choose the pairs for a new image: the paper's iterative matching, online."""

from collections.abc import Generator, Iterable

import numpy as np

from covimap.nodes.matching.view_graph import PairId, ViewGraph, pair_id
from covimap.protocol.messages import Pair
from covimap.protocol.tables import View

# Yields pairs to try, and is sent their results.
Rounds = Generator[list[PairId], dict[PairId, Pair], None]

_ROUND_PAIRS = 4  # small rounds let the tracks from one make pairs of the next needless
_PROBES = 2
_REVISITED_IMAGES = 3
_FRAME_PAIRS = 2
_VOTES = ((25, 15), (50, 35))  # up to this rank, if this many beyond the first neighbours are registrable
_MEMBER_PAIRS = 2
_WELL_CONNECTED = 3  # partners


class Search:
    """The pairs that are tried for one image's sake. `verified` holds those that passed."""

    def __init__(self, graph: ViewGraph, image: int) -> None:
        self.verified: dict[PairId, Pair] = {}
        self.tried = 0
        self._graph = graph
        self._options = graph.options
        self._image = image
        self._affected: dict[int, None] = {}  # older images to which a path may have opened, in order

    def _match(
        self, image: int, others: Iterable[int]
    ) -> Generator[list[PairId], dict[PairId, Pair], dict[PairId, Pair]]:
        return self._match_pairs([pair_id(image, other) for other in self._graph.untried(image, others)])

    def _match_pairs(self, pairs: list[PairId]) -> Generator[list[PairId], dict[PairId, Pair], dict[PairId, Pair]]:
        if not pairs:
            return {}
        results = yield pairs
        self.tried += len(pairs)
        for pair in pairs:
            self._graph.note_tried(*pair)
        return {pair: results[pair] for pair in pairs if len(results[pair].matches)}

    def _absorb(self, verified: dict[PairId, Pair]) -> None:
        for pair, result in verified.items():
            self._graph.add_pair(*pair, result.matches)
        self.verified |= verified
        images = [image for pair in verified for image in pair]
        self._affected |= dict.fromkeys(self._graph.simulate_registration(images) + images)

    def _try(self, image: int, others: Iterable[int]) -> Generator[list[PairId], dict[PairId, Pair], bool]:
        verified = yield from self._match(image, others)
        self._absorb(verified)
        return bool(verified)

    def _grow(self, image: int) -> Rounds:
        """Expand along predicted covisibility. Where it predicts nothing, probe: loops and other scenes lie there."""
        yield from self._vote(image)
        probing = self._options.rounds > 0
        for _ in range(self._options.rounds):
            covisible, strangers = self._candidates(image)
            if covisible:
                yield from self._try(image, covisible[:_ROUND_PAIRS])
            elif not (probing and (yield from self._try(image, strangers[:_PROBES]))):
                return

    def _candidates(self, image: int) -> tuple[list[int], list[int]]:
        """Untried neighbours: those predicted covisible (Algorithm 2), likeliest first, and those with no path."""
        graph, options = self._graph, self._options
        untried = graph.untried(image, graph.views[image].neighbours)
        if not untried or not graph.views[image].registrable:
            return [], untried
        reach = graph.patches.reach(image)
        covisible = [
            other
            for other in untried
            if reach.patches.get(other, 0) >= options.min_covisible_patches
            and reach.tracks[other] <= options.enough_shared_tracks
        ]
        strangers = [other for other in untried if other not in reach.patches]
        return sorted(covisible, key=lambda other: -reach.patches[other]), strangers

    def _vote(self, image: int) -> Rounds:
        """An unconnected image that resembles many registrable ones gets more tries."""
        views, first = self._graph.views, self._options.first_neighbours
        for depth, needed in _VOTES if self._options.vote else ():
            ranks = views[image].neighbours[first:depth]
            voters = [other for other in ranks if other in views and views[other].registrable]
            # The paper's counts assume full lists, which a young map does not have.
            if len(voters) * (depth - first) < needed * len(ranks):
                continue
            while not views[image].registrable and (others := self._graph.untried(image, voters)):
                yield from self._try(image, others[:_ROUND_PAIRS])

    def _revisit(self) -> Rounds:
        """Expand once more from the older images that new matches have touched."""
        visited = {self._image}
        while len(visited) <= _REVISITED_IMAGES:
            older = next(
                (image for image in self._affected if image not in visited and image in self._graph.patches), None
            )
            if older is None:
                return
            visited.add(older)
            covisible, _ = self._candidates(older)
            yield from self._try(older, covisible[:_ROUND_PAIRS])


class Selection(Search):
    """All that one new image causes.

    A `frame` of a stream gets fewer tries: tracks tie it to the frames before, and the next one will try again.
    """

    def __init__(
        self, graph: ViewGraph, image: int, xy: np.ndarray, similarities: dict[int, float], *, frame: bool = False
    ) -> None:
        super().__init__(graph, image)
        self._frame = frame
        self._xy = xy

        ranked: dict[int, float] = {}
        for other, similarity in similarities.items():
            if other in graph.views:
                ranked.setdefault(graph.views[other].representative, similarity)
        count = self._options.neighbours
        self._view = View(image, list(ranked)[:count], list(ranked.values())[:count])
        self._similarities = ranked
        graph.add_view(image, self._view)
        graph.changed.add(image)

    def rounds(self) -> Rounds:
        graph, options, image = self._graph, self._options, self._image
        if options.strategy != "covisibility" or len(self._xy) == 0:
            graph.represent(image, self._xy)
            yield from self._try(image, self._plain_candidates())
            return

        tiny = len(graph.views) <= options.exhaustive_up_to_images
        count = _FRAME_PAIRS + 1 if self._frame else None if tiny else options.first_neighbours
        first = yield from self._match(image, self._view.neighbours[:count])
        if (representative := self._near_identical(first)) is not None:
            graph.join_cluster(image, representative)
            self._absorb(first)
            yield from self._try(image, self._connected_clusters(representative))
            return

        graph.represent(image, self._xy)
        self._absorb(first)
        needy = self._introduce()
        if self._frame:
            covisible, strangers = self._candidates(image)
            yield from self._try(image, covisible[:_FRAME_PAIRS] + strangers[:_PROBES])
            if any(pair_id(image, stranger) in self.verified for stranger in strangers[:_PROBES]):
                yield from self._grow(image)
            return
        yield from self._try(image, needy)
        yield from self._grow(image)
        if options.revisit:
            yield from self._revisit()
        yield from self._try(image, self._lonely_members())

    def _plain_candidates(self) -> list[int]:
        if len(self._xy) == 0:
            return []
        return list(self._graph.views) if self._options.strategy == "exhaustive" else self._view.neighbours

    def _near_identical(self, verified: dict[PairId, Pair]) -> int | None:
        options = self._options
        twins = [
            (len(result.matches), sum(pair) - self._image)
            for pair, result in verified.items()
            if result.motion <= options.max_cluster_motion
            and len(result.matches) >= options.min_cluster_overlap * len(self._xy)
        ]
        return max(twins)[1] if twins and options.clusters else None

    def _connected_clusters(self, representative: int) -> list[int]:
        """For a member: the best-connected clusters of its own that it has not met."""
        partners = self._graph.partners[representative]
        clusters = (other for other in sorted(partners, key=lambda o: -partners[o]) if other in self._graph.patches)
        return self._graph.untried(self._image, clusters)[:_MEMBER_PAIRS]

    def _lonely_members(self) -> list[int]:
        """For a representative: members of the clusters that it connected to, if they know few images yet."""
        graph = self._graph
        latest = (member for other in graph.partners[self._image] for member in graph.members.get(other, [])[-16:])
        lonely = (member for member in latest if len(graph.partners[member]) < _WELL_CONNECTED)
        return graph.untried(self._image, lonely)[: self._options.neighbours // 2]

    def _introduce(self) -> list[int]:
        """Rank the image among older ones' neighbours. Returns the poorly connected that now rank it highly."""
        if not self._options.revisit:
            return []
        graph, first = self._graph, self._options.first_neighbours
        ranks = {other: graph.offer_neighbour(other, self._image, s) for other, s in self._similarities.items()}
        needy = (
            other for other in sorted(ranks, key=ranks.__getitem__) if ranks[other] < first and self._is_needy(other)
        )
        return graph.untried(self._image, needy)[:first]

    def _is_needy(self, image: int) -> bool:
        return not self._graph.views[image].registrable or len(self._graph.partners[image]) < _WELL_CONNECTED


class Retrial(Search):
    """Match pairs of a known image that a worker failed at, and go on from those that pass."""

    def rounds(self, pairs: list[PairId]) -> Rounds:
        self._absorb((yield from self._match_pairs(pairs)))
        if self.verified and self._options.strategy == "covisibility" and self._image in self._graph.patches:
            yield from self._grow(self._image)
            if self._options.revisit:
                yield from self._revisit()
