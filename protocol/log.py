"""The two ends of a numbered log: the node that appends to it, and the one that consumes it."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import islice, takewhile

from covimap.protocol.bus import REPEAT_S, Caller
from covimap.protocol.messages import PHOTO_LANE, PHOTO_TURN_S, Pull, Record, Records
from covimap.protocol.store import Transaction
from covimap.protocol.tables import LOG

_WINDOW = 64


class Log:
    """Records numbered from 1 in each lane. `heads` is the node's stored row of last numbers."""

    def __init__(self, heads: dict[int, int]) -> None:
        self._heads = heads

    def append(self, txn: Transaction, lane: int, record: Record) -> None:
        self._heads[lane] = self._heads.get(lane, 0) + 1
        LOG.put(txn, lane, self._heads[lane], value=record)

    def answer(self, txn: Transaction, pull: Pull) -> Records:
        entries: list[tuple[int, int, Record]] = []
        for lane, head in self._heads.items():
            after = pull.received.get(lane, 0)
            count = min(head, pull.committed.get(lane, 0) + pull.window) - after
            if after >= 0 and count > 0:
                rows = islice(LOG.items(txn, lane, after + 1), count)
                entries += [(key[0], key[1], record) for key, record in rows]
        return Records(entries)

    def trim(self, txn: Transaction, committed: dict[int, int]) -> None:
        """Drop the records that the consumer has committed."""
        for lane in self._heads:
            for key in list(takewhile((lane, committed.get(lane, 0)).__ge__, LOG.keys(txn, lane))):
                LOG.delete(txn, *key)


class Inbox:
    """Records pulled from a log and not yet consumed. `cursors` is the node's stored row of consumed numbers.

    A lane is consumed in order. So the cursor alone stands for all pending work: a restart pulls it again.
    """

    def __init__(self, address: str, cursors: dict[int, int]) -> None:
        self.caller = Caller(address, Records)
        self._cursors = cursors
        self._received = dict(cursors)
        self._lanes: dict[int, deque[Record]] = defaultdict(deque)
        self._last_pull: Pull | None = None
        self._pulled_at = 0.0
        self._photo_at = 0.0

    def receive(self) -> Iterator[tuple[int, Record]]:
        """Queue what has arrived, and yield each new record with its lane."""
        while answer := self.caller.receive():
            self._last_pull = None
            for lane, number, record in answer.entries:
                if number == self._received.get(lane, 0) + 1:
                    self._received[lane] = number
                    self._lanes[lane].append(record)
                    yield lane, record

    def heads(self) -> list[tuple[int, Record]]:
        """Return the first record of each lane, in the order in which to serve them."""
        live = [lane for lane, records in self._lanes.items() if records and lane != PHOTO_LANE]
        photos = [PHOTO_LANE] if self._lanes[PHOTO_LANE] else []
        order = photos + live if time.monotonic() - self._photo_at > PHOTO_TURN_S else live + photos
        return [(lane, self._lanes[lane][0]) for lane in order]

    def consume(self, lane: int) -> None:
        self._lanes[lane].popleft()
        self._lanes[lane] = self._lanes.pop(lane)  # to the back, so that live lanes take turns
        self._cursors[lane] = self._cursors.get(lane, 0) + 1
        if lane == PHOTO_LANE:
            self._photo_at = time.monotonic()

    def pull(self) -> None:
        """Ask for more. Call it only when the cursors are committed: the producer trims up to them."""
        pull = Pull(dict(self._received), dict(self._cursors), _WINDOW)
        if pull != self._last_pull or time.monotonic() - self._pulled_at > REPEAT_S:
            self.caller.send(pull)
            self._last_pull, self._pulled_at = pull, time.monotonic()
