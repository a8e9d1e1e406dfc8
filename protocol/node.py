"""The loop of a stateful node: take messages, work, commit, and only then tell anyone."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

import zmq

from covimap.protocol import heartbeat
from covimap.protocol.bus import REPEAT_S, Server, endpoint
from covimap.protocol.errors import describe_fault
from covimap.protocol.folder import MapFolder
from covimap.protocol.log import Inbox, Log
from covimap.protocol.messages import (
    PHOTO_LANE,
    Acknowledged,
    AwaitBarrier,
    Barrier,
    Deferred,
    ImageRecord,
    Pull,
    Record,
    Refused,
    Reply,
    Repositioned,
    Request,
    Tombstone,
    ToNode,
    Tracked,
)
from covimap.protocol.store import Store, Transaction, open_reader, open_writer
from covimap.protocol.tables import PIPELINE, PROGRESS, read_progress

_SLICE_S = 0.1  # the longest run of records between two commits, unless one record takes longer
_IDLE_TURN_S = 0.002
_STREAMING_S = 2.0  # after a described frame; a camera that moves sends several in that time
_TRIM_AFTER_S = 1.0  # of rest; a busy node trims with the commits that it makes anyway
_MAX_WAITERS = 1000  # ZeroMQ does not say when a peer has gone; one that is still there asks again


class Node:
    """Owns one store and one log. State, output and cursors change in one transaction per turn of the loop."""

    # By type of request, work on the stored map that is done here only because this process has its libraries loaded.
    errands: ClassVar[dict[type[Request], Callable[[MapFolder], object]]] = {}

    def __init__(self, name: str, folder: MapFolder, sockets: Path) -> None:
        self.name = name
        self.folder = folder
        self.store = open_writer(folder.store(name))
        self.store.forget_dead_readers()
        with self.store.read() as txn:
            self.progress = read_progress(txn)
        self.poller = zmq.Poller()
        self._server = Server(endpoint(sockets, name), ToNode)
        self.poller.register(self._server.socket, zmq.POLLIN)
        self._log = Log(self.progress.heads)
        self._txn: Transaction | None = None
        self._replies: list[tuple[bytes, Reply]] = []
        self._pulls: dict[bytes, Pull] = {}
        self._trim_to: dict[int, int] = {}
        self._trimmed_to: dict[int, int] = {}
        self._committed_at = time.monotonic()
        self._consumer: Store | None = None
        self._waiters: dict[bytes, AwaitBarrier] = {}
        self._clock = time.process_time()

    @property
    def txn(self) -> Transaction:
        """This turn's write transaction."""
        self.touch()
        assert self._txn is not None
        return self._txn

    def touch(self) -> None:
        """Make this turn commit."""
        if self._txn is None:
            self._txn = self.store.write()

    def peer(self, node: str) -> Store:
        return open_reader(self.folder.store(node))

    def count(self, counter: str, amount: int = 1) -> int:
        self.progress.counters[counter] = self.progress.counters.get(counter, 0) + amount
        return self.progress.counters[counter]

    def emit(self, lane: int, record: Record) -> None:
        txn = self.txn
        if isinstance(record, Barrier):
            self.progress.barriers[lane] = record.number
        if self.name != PIPELINE[-1]:
            self._log.append(txn, lane, record)

    def lead(self, lane: int) -> int:
        """Return how many of this node's records its consumer has yet to commit."""
        return self.progress.heads.get(lane, 0) - self._trim_to.get(lane, 0)

    def answer(self, request: Request) -> Reply:
        """Return the reply to a request. It is sent once this turn has committed."""
        if (errand := self.errands.get(type(request))) is None:
            return Refused(request.ticket, f"the {self.name} node does not take {type(request).__name__}")
        try:
            errand(self.folder)
        except Exception as error:  # it has changed nothing of this node
            return Refused(request.ticket, describe_fault(error))
        return Acknowledged(request.ticket)

    def work(self) -> float:
        """Do what can be done now. Returns the seconds to wait for a message before the next turn."""
        return REPEAT_S

    def before_commit(self) -> None:
        """Write state that was kept in memory during the turn."""

    def after_commit(self) -> None:
        """Act on state that is now durable."""

    def run(self) -> None:
        while True:
            wait_s = self.turn()
            heartbeat.beat()
            with heartbeat.doing("idle"):
                self.poller.poll(int(wait_s * 1000))

    def turn(self) -> float:
        for peer, message in self._server.receive():
            if isinstance(message, Pull):
                self._take_pull(peer, message)
            elif isinstance(message, AwaitBarrier):
                self._waiters[peer] = message
                if len(self._waiters) > _MAX_WAITERS:
                    del self._waiters[next(iter(self._waiters))]
            else:
                self._replies.append((peer, self.answer(message)))
        wait_s = self.work()
        if self._trim_to != self._trimmed_to and time.monotonic() - self._committed_at > _TRIM_AFTER_S:
            self.touch()
        self._commit()
        self._publish()
        self.after_commit()
        return wait_s

    def _take_pull(self, peer: bytes, pull: Pull) -> None:
        """Accept a pull. Trimming cannot be undone, so it follows the consumer's store and not the message."""
        if self.name == PIPELINE[-1]:
            self._server.refuse(peer, f"the {self.name} node has no log")
            return
        if pull.committed != self._trim_to:
            self._consumer = self.peer(PIPELINE[PIPELINE.index(self.name) + 1])  # kept, so that it stays open
            with self._consumer.read() as txn:
                self._trim_to = read_progress(txn).cursors
        if any(number > self._trim_to.get(lane, 0) for lane, number in pull.committed.items()):
            self._server.refuse(peer, "the pull claims records that the consumer has not committed")
        else:
            self._pulls = {peer: pull}

    def _commit(self) -> None:
        before, self._clock = self._clock, time.process_time()
        if self._txn is not None or self._clock - before > _IDLE_TURN_S:
            self.progress.busy_seconds += self._clock - before
        if self._txn is not None:
            self.before_commit()
            self.store.forget_dead_readers()
            self._log.trim(self._txn, self._trim_to)
            PROGRESS.put(self._txn, value=self.progress)
            self._txn.commit()
            self._txn, self._trimmed_to, self._committed_at = None, self._trim_to, time.monotonic()

    def _publish(self) -> None:
        for peer, reply in self._replies:
            self._server.send(peer, reply)
        self._replies.clear()
        for peer, pull in list(self._pulls.items()):
            with self.store.read() as txn:
                records = self._log.answer(txn, pull)
            if records.entries:
                self._server.send(peer, records)
                del self._pulls[peer]
        for peer, waiter in list(self._waiters.items()):
            if all(self.progress.barriers.get(lane, 0) >= waiter.number for lane in waiter.lanes):
                self._server.send(peer, Acknowledged(waiter.ticket, waiter.number))
                del self._waiters[peer]


class Stage(Node):
    """A node that consumes the log of the node before it, each lane in order."""

    def __init__(self, name: str, folder: MapFolder, sockets: Path) -> None:
        super().__init__(name, folder, sockets)
        self.inbox = Inbox(endpoint(sockets, PIPELINE[PIPELINE.index(name) - 1]), self.progress.cursors)
        self.poller.register(self.inbox.caller.socket, zmq.POLLIN)
        self._streaming_until = 0.0

    @property
    def streaming(self) -> bool:
        """Whether described frames are arriving, so that someone may be waiting for their poses."""
        return time.monotonic() < self._streaming_until

    def prepare(self, lane: int, record: ImageRecord) -> None:
        """Start on a record that has arrived, ahead of its turn."""

    def process(self, lane: int, record: ImageRecord) -> bool:
        """Work on the first record of a lane. Return False to be called again, True once its output is emitted."""
        raise NotImplementedError

    def purge(self, image: int) -> bool:
        """Forget a removed image. Return False to be called again."""
        raise NotImplementedError

    def reposition(self, images: list[int]) -> None:
        """Read these images' positions again. Some may have been removed, or not have reached this node."""

    def follow(self, lane: int, record: Tracked) -> None:
        self.emit(lane, record)

    def settle(self, lane: int) -> bool:
        """Finish what was put off, before a barrier is passed on. Return False to be called again."""
        return True

    def work(self) -> float:
        for lane, record in self.inbox.receive():
            if isinstance(record, ImageRecord):
                if lane != PHOTO_LANE:
                    self._streaming_until = time.monotonic() + _STREAMING_S
                self.prepare(lane, record)
        deadline = time.monotonic() + _SLICE_S
        while any(self._advance(lane, record) for lane, record in self.inbox.heads()):
            if time.monotonic() > deadline:
                return 0.0
        return REPEAT_S

    def _advance(self, lane: int, record: Record) -> bool:
        if isinstance(record, Barrier):
            if not self.settle(lane):
                return False
            self.emit(lane, record)
        elif isinstance(record, Tracked):
            self.follow(lane, record)
            self.count("images")
        elif isinstance(record, Deferred):
            self.emit(lane, record)
            self.count("images")
        elif isinstance(record, Repositioned):
            self.reposition(record.images)
            self.emit(lane, record)
        elif isinstance(record, Tombstone):
            if not self.purge(record.image):
                return False
            self.emit(lane, record)
        elif self.process(lane, record):
            self.count("images", 0 if record.late else 1)
        else:
            return False
        self.inbox.consume(lane)
        self.touch()
        return True

    def after_commit(self) -> None:
        self.inbox.pull()
