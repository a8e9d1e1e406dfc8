"""Re-match as a client of the service: plan pairs, match them, hand the matches in, and wait for the mapper."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from covimap.nodes.sfm.common.finite import require_finite
from covimap.nodes.sfm.matching.rematching.options import Effort
from covimap.nodes.sfm.matching.rematching.passes import Rematcher
from covimap.nodes.sfm.matching.rematching.planning import Matches, Pass, Ranking, Standing, Try
from covimap.nodes.stored.failures import REMATCHING, survive
from covimap.nodes.stored.reader import StoredMap, open_stores
from covimap.nodes.stored.rematching import StoredMatches, lacking_vectors, read_rankings, read_standing
from covimap.nodes.stored.rest import is_at_rest
from covimap.protocol import heartbeat
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import AddTry, AddVector, AwaitBarrier, EndFeed, FeatureKind
from covimap.protocol.requests import Requester

if TYPE_CHECKING:
    from covimap.nodes.rematching.features import RematchingFeatures


class _NewInputError(Exception):
    """New images have arrived, and are mapped first."""


class RematchingSession(Rematcher):
    """Re-matches one map. Every result is stored at once, so it may be stopped at any moment."""

    def __init__(self, folder: MapFolder, effort: Effort) -> None:
        self._folder, self._effort = folder, effort
        self.learned = effort.learned and effort.extraction.extractor != "xfeat"
        self._stores = open_stores(folder)
        self._requester = Requester(folder)
        self._requester.outlasts_full_disk = True
        self._failed: set[tuple[int, int]] = set()  # pairs that raised; not stored, so the next start retries them
        self._latest: Standing | None = None
        self._finished: Standing | None = None  # the last one on which no pass gained anything
        self._rankings: dict[bool, list[Ranking]] = {}  # of the latest, by whether a learned descriptor has a say

    @cached_property
    def _features(self) -> "RematchingFeatures":
        from covimap.nodes.rematching.features import RematchingFeatures

        return RematchingFeatures(self._folder, self._effort)

    def has_work(self) -> bool:
        with self._contained():
            standing = self.standing()
            return any(self.seek(standing, one) or self.support(standing, one.kind) for one in self.passes(standing))
        return False

    @contextmanager
    def _contained(self, *images: int) -> Iterator[None]:
        """Record an error among the map's failures, and go on. Errors of the service itself pass through."""
        try:
            yield
        except _NewInputError:
            raise
        except Exception as error:
            survive(self._folder, REMATCHING, error, images)

    def run(self) -> bool:
        """Re-match until no pass gains matches. Return False if new input has interrupted that."""
        try:
            with self._contained():
                self.rematch()
                self._finished = self._latest
        except _NewInputError:
            return False
        return True

    def standing(self) -> Standing:
        self._latest, self._rankings = read_standing(self._folder), {}
        with self.matches() as known:
            return self._latest if self._finished is None else self._latest.since(self._finished, known)

    @contextmanager
    def matches(self) -> Iterator[Matches]:
        with self._stores["matching"].read() as txn:
            yield StoredMatches(txn)

    def rankings(self, standing: Standing, kind: FeatureKind) -> list[Ranking]:
        if (learned := kind == "learned") not in self._rankings:
            self._rankings[learned] = read_rankings(self._folder, standing, learned=learned)
        return self._rankings[learned]

    def settle(self) -> None:
        barrier = self._requester.ask("ingest", EndFeed, False)
        self._requester.ask("mapping", AwaitBarrier, barrier.lanes, barrier.number)

    def run_pass(self, standing: Standing, pass_: Pass) -> bool:
        """A learned pass that seeks new pairs first needs every image's learned descriptor."""
        proposes = pass_.kind == "learned" and pass_.width and standing.leftovers
        if proposes and (images := lacking_vectors(self._folder, standing)) and self._features.describer:
            for image, vector in self._in_order(self._features.learned_vector, images):
                if (found := vector.result()) is not None:
                    self._requester.ask("matching", AddVector, image, found.astype(np.float16))
        return super().run_pass(standing, pass_)

    def match(self, tries: list[Try], kind: FeatureKind) -> bool:
        if not (tries := [one for one in tries if one.pair not in self._failed]):
            return False
        gained, matched = False, partial(self._features.matched, kind=kind)
        for one, result in self._in_order(lambda one: matched(one.seeker, one.other), tries):
            self._failed.add(one.pair)
            with self._contained(*one.pair):
                own, others = result.result()
                require_finite(own.xy, own.noise, others.xy, others.noise)
                self._failed.remove(one.pair)
            if one.pair in self._failed:
                continue
            if not self._requester.ask("matching", AddTry, *one, kind, own, others).number:
                raise _NewInputError
            gained |= len(own.xy) > 0
        return gained

    def _in_order(self, work: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[tuple[Any, Future[Any]]]:
        """Work on items in threads and yield them in order, so that the map does not depend on timing."""
        with ThreadPoolExecutor(self._effort.threads) as pool, heartbeat.doing("rematching"):
            ahead = deque(pool.submit(work, item) for item in items[: 2 * self._effort.threads])
            try:
                for number, item in enumerate(items):
                    with StoredMap.open(self._folder) as stored:
                        if not is_at_rest(stored):
                            raise _NewInputError
                    yield item, ahead.popleft()
                    ahead.extend(pool.submit(work, later) for later in items[number + len(ahead) + 1 :][:1])
            finally:
                pool.shutdown(cancel_futures=True)
