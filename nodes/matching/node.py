"""The matching node: choose each retrieved image's pairs, have them verified, and keep the matches."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path

import msgspec
import numpy as np
import zmq

from covimap.nodes.matching import additions
from covimap.nodes.sfm.matching.options import MatchingOptions
from covimap.nodes.sfm.matching.selection import PairSearch, PairSelection, RetrySearch, Rounds, predict_first_round
from covimap.nodes.sfm.matching.view_graph import PairId, ViewGraph, pair_id
from covimap.nodes.system import without_collecting
from covimap.protocol import tables
from covimap.protocol.bus import pool_endpoint
from covimap.protocol.codec import pack
from covimap.protocol.folder import MapFolder
from covimap.protocol.jobs import Pool
from covimap.protocol.messages import (
    NO_PAIR,
    PHOTO_LANE,
    Acknowledged,
    AddTry,
    AddVector,
    Failure,
    Features,
    ImageRecord,
    Lens,
    Matched,
    MatchingTask,
    Pair,
    Reply,
    Request,
    Retrieved,
)
from covimap.protocol.node import Stage
from covimap.protocol.tables import OF_A_REMOVED_IMAGE, FailedJob

_RETRIED_AT_ONCE = 8  # pairs; fewer than the worker crashes that the supervisor allows without progress
_FEW_WORKERS = 4  # a round keeps so many busy, and a wrong prediction would take a core from the other nodes


@dataclass
class _Work:
    """The image being matched. Nothing of it is saved before its last round, so a restart begins it again."""

    image: int
    search: PairSearch
    rounds: Rounds
    retried: list[PairId] = field(default_factory=list)
    awaited: list[PairId] = field(default_factory=list)
    failed: dict[PairId, str] = field(default_factory=dict)  # causes
    predicted: list[PairId] | None = None  # since this round began


class MatchingNode(Stage):
    def __init__(self, folder: MapFolder, sockets: Path, options: MatchingOptions) -> None:
        super().__init__("matching", folder, sockets)
        self._ingest, self._extraction = self.peer("ingest"), self.peer("extraction")
        self._options = msgspec.Raw(pack(options.pairs))
        self._pool: Pool[PairId] = Pool(pool_endpoint(sockets, self.name), self._task, options.lease_s)
        self.poller.register(self._pool.server.socket, zmq.POLLIN)
        self._work: _Work | None = None
        self._waiting: dict[int, tuple[int, Retrieved]] = {}  # by image, with its lane
        self._graph = ViewGraph(options.selection, self)
        self._restore()
        self._to_retry = deque(self._failed_pairs())

    @without_collecting()
    def _restore(self) -> None:
        with self.store.read() as txn:
            for (image,), view in tables.VIEWS.items(txn):
                self._graph.add_view(image, view)
                if view.representative == image:
                    self._graph.representatives.add(image)
            with self._ingest.read() as ingest:
                present = {image for (image,) in tables.PHOTOS.keys(ingest)}  # else its tombstone is on the way
            for (first, second), pair in tables.PAIRS.items(txn):
                self._graph.count_pair(first, second, len(pair.matches) * (first in present and second in present))
        self.reposition(list(self._graph.views))

    def reposition(self, images: list[int]) -> None:
        views = self._graph.views
        with self._ingest.read() as txn:
            for image in images:
                if image in views and views[image].representative == image and (photo := tables.PHOTOS.get(txn, image)):
                    self._graph.places.put(image, photo.position())

    def _failed_pairs(self) -> Iterator[list[PairId]]:
        """Yield the pairs that failed before, in batches that share their first image."""
        with self.store.read() as txn:
            failed = [pair_id(*key) for key in tables.FAILED_JOBS.keys(txn)]
        for _, group in groupby(failed, itemgetter(0)):
            while batch := list(islice(group, _RETRIED_AT_ONCE)):
                yield batch

    def matches(self, pair: PairId) -> np.ndarray:
        return (tables.PAIRS.get(self.txn, *pair) or NO_PAIR).matches

    def positions(self, image: int) -> np.ndarray:
        with self._extraction.read() as txn:
            keypoints = tables.KEYPOINTS.get(txn, image)
        return np.zeros((0, 2), np.float32) if keypoints is None else keypoints.xy

    def _task(self, pair: PairId) -> MatchingTask | Failure:
        sides = []
        with self._extraction.read() as txn:
            extractor = tables.EXTRACTOR.get(txn) or "sift"
            for image in pair:
                keypoints, descriptors = tables.KEYPOINTS.get(txn, image), tables.DESCRIPTORS.get(txn, image)
                if keypoints is None or descriptors is None:
                    return Failure(OF_A_REMOVED_IMAGE)
                sides.append(Features(keypoints, descriptors))
        with self._ingest.read() as txn:
            first, second = (photo.lens() if (photo := tables.PHOTOS.get(txn, image)) else Lens() for image in pair)
        return MatchingTask(sides[0], sides[1], self._options, (first, second), extractor)

    def answer(self, request: Request) -> Reply:
        if not isinstance(request, AddTry | AddVector):
            return super().answer(request)
        if self._work is not None or self._to_retry:
            return Acknowledged(request.ticket, 0)
        if isinstance(request, AddTry):
            self._add_rematched(request)
        elif request.image in self._graph.views:
            tables.LEARNED_VECTORS.put(self.txn, request.image, value=request.vector)
        return Acknowledged(request.ticket, 1)

    def _add_rematched(self, found: AddTry) -> None:
        graph, pair = self._graph, pair_id(found.seeker, found.other)
        if not graph.views.keys() >= set(pair) or not additions.record_rematching(self.txn, found):
            return
        self.count(f"{found.kind}_tries")
        self.count("pairs_tried", found.other not in graph.views[found.seeker].tried)
        graph.note_tried(*pair)
        with self._ingest.read() as ingest, self._extraction.read() as extraction:
            matches = additions.add_matches(self.txn, ingest, extraction, found)
        if matches is not None:
            self.count("pairs_verified", found.other not in graph.inlier_counts[found.seeker])
            graph.add_pair(*pair, matches)
            graph.simulate_registration(pair)
            self.emit(PHOTO_LANE, Matched(pair[0], [pair], late=True, second_try=True))
        self._save_views()

    def work(self) -> float:
        self.progress.busy_seconds += self._pool.collect()
        self._retry()
        wait_s = super().work()
        return 0.0 if self._pool.dispatch(self._predicted_pairs()) else wait_s

    def prepare(self, lane: int, record: ImageRecord) -> None:
        assert isinstance(record, Retrieved)
        self._waiting[record.image] = lane, record

    def _predicted_pairs(self) -> Iterator[PairId]:
        """Yield pairs for idle workers. A pair's result does not depend on when it is matched, so they can go early."""
        if (work := self._work) is not None and self._pool.workers > _FEW_WORKERS:
            work.predicted = list(work.search.predict_pairs()) if work.predicted is None else work.predicted
            yield from work.predicted
        for place, (lane, record) in enumerate(self._waiting.values(), 1):
            if (frame := lane != PHOTO_LANE) or not self._yields_to_streams():
                yield from predict_first_round(self._graph, record.image, record.neighbours, place, frame)

    def _yields_to_streams(self) -> bool:
        return self.streaming and self._pool.workers <= _FEW_WORKERS

    def _retry(self) -> None:
        """Match again the pairs that failed before this start. No other work begins until all are through."""
        while self._to_retry:
            if self._work is None:
                pairs = self._to_retry[0]
                search = RetrySearch(self._graph, image := pairs[0][0])
                self._work = _Work(image, search, search.rounds(pairs), pairs)
            if not self._step(PHOTO_LANE, self._work, late=True):
                return
            self._to_retry.popleft()
            self.count("retries")  # progress, so that the supervisor forgives the workers' crashes

    def process(self, lane: int, record: ImageRecord) -> bool:
        assert isinstance(record, Retrieved)
        if self._work is None:
            if lane == PHOTO_LANE and self._yields_to_streams() and self.lead(lane):
                return False  # the mapper has a photo in hand, and the other core is for the frames
            self._waiting.pop(record.image, None)
            similarities = dict(zip(record.neighbours, record.similarities, strict=True))
            xy = self.positions(record.image)
            selection = PairSelection(self._graph, record.image, xy, similarities, frame=lane != PHOTO_LANE)
            self.reposition([record.image])
            self._work = _Work(record.image, selection, selection.rounds())
        return self._work.image == record.image and self._step(lane, self._work, late=record.late)

    def _step(self, lane: int, work: _Work, *, late: bool) -> bool:
        """Begin the next round if the last one's results are in. Returns True once the work is finished."""
        while all(pair in self._pool.results for pair in work.awaited):
            results = {pair: self._pool.results.pop(pair) for pair in work.awaited}
            work.failed |= {pair: result.cause for pair, result in results.items() if isinstance(result, Failure)}
            answers = {pair: result if isinstance(result, Pair) else NO_PAIR for pair, result in results.items()}
            try:
                work.awaited, work.predicted = work.rounds.send(answers) if answers else next(work.rounds), None
            except StopIteration:
                self._finish(lane, work, late=late)
                return True
            for pair in work.awaited:
                self._pool.submit(pair, lane, failed_before=pair in work.retried)
        return False

    def _finish(self, lane: int, work: _Work, *, late: bool) -> None:
        verified = work.search.verified
        for pair, result in verified.items():
            tables.PAIRS.put(self.txn, *pair, value=result)
        for pair in work.retried:
            tables.FAILED_JOBS.delete(self.txn, *pair)
        for pair, cause in work.failed.items():
            tables.FAILED_JOBS.put(self.txn, *pair, value=FailedJob(lane, cause))
        self._save_views()
        self.count("pairs_tried", work.search.tried - len(work.failed))
        self.count("pairs_verified", len(verified))
        self.emit(lane, Matched(work.image, list(verified), late=late))
        self._work = None

    def _save_views(self) -> None:
        for image in self._graph.changed:
            view = self._graph.views.get(image)
            if view is None:
                tables.VIEWS.delete(self.txn, image)
            else:
                tables.VIEWS.put(self.txn, image, value=view)
            if view is None or view.representative == image:
                tables.MEMBERS.delete(self.txn, image)
            else:
                tables.MEMBERS.put(self.txn, image, value=view.representative)
        self._graph.changed.clear()
        self._graph.unload_oldest()

    def settle(self, lane: int) -> bool:
        return not self._to_retry

    def purge(self, image: int) -> bool:
        if self._work is not None:
            return False
        if image in self._graph.views:
            additions.forget(self.txn, image)
            for other in self._graph.views[image].tried:
                tables.FAILED_JOBS.delete(self.txn, *pair_id(image, other))
            for other in self._graph.inlier_counts[image]:
                tables.PAIRS.delete(self.txn, *pair_id(image, other))
            for orphan in self._graph.remove(image):
                self._graph.representatives.add(orphan)
                self._graph.load_around(orphan)
                self.reposition([orphan])
                self._graph.simulate_registration([orphan])
            self._save_views()
        return True


def main(folder: MapFolder, sockets: Path, options: MatchingOptions) -> None:
    MatchingNode(folder, sockets, options).run()
