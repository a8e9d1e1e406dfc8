"""The worker processes of one agent. They are a service's own workers, for which the agent plays the pool."""

import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec

from covimap.launch.child import CANNOT_RUN, Brief
from covimap.launch.cluster.options import PoolName
from covimap.launch.processes import worker_process
from covimap.launch.schema import Launch
from covimap.launch.spawning import Child
from covimap.protocol.bus import REPEAT_S, Server, pool_endpoint
from covimap.protocol.errors import CovimapError
from covimap.protocol.heartbeat import Heartbeat
from covimap.protocol.messages import Ready

_MAX_FALSE_STARTS = 5

log = logging.getLogger(__name__)


@dataclass
class _Worker:
    child: Child
    false_starts: int
    peer: bytes | None = None


class WorkerPool:
    def __init__(self, pool: PoolName, count: int, sockets: Path) -> None:
        self.server = Server(pool_endpoint(sockets, pool), Ready)
        self._sockets = sockets
        self._processes = [worker_process(pool, number) for number in range(count)]
        self._numbers = {process.name: number for number, process in enumerate(self._processes)}
        self._workers: dict[int, _Worker] = {}
        self._lease_s = 0.0

    def receive(self) -> Iterator[tuple[int, Ready]]:
        for peer, ready in self.server.receive(limit=64 * len(self._processes)):
            self._workers[number := self._numbers[ready.worker]].peer = peer
            yield number, ready

    def assign(self, number: int, job: msgspec.Raw) -> None:
        """Send a job to a worker. If that has just died, its successor's first message tells the pool."""
        if (worker := self._workers.get(number)) and worker.peer:
            self.server.send(worker.peer, job)  # type: ignore[arg-type]

    def tend(self, lease_s: float) -> None:
        """Start the workers, and replace those that died, hang, or outlast a lease. Call it several times a second."""
        if lease_s != self._lease_s:
            self._lease_s = lease_s
            for number in range(len(self._processes)):
                self._start(number)
        for number, worker in list(self._workers.items()):
            if (status := worker.child.handle.poll()) == CANNOT_RUN:
                raise CovimapError(worker.child.heartbeat.words)
            if status is not None or worker.child.liveness.is_hung():
                name, how = self._processes[number].name, "hung" if status is None else "died"
                false_starts = 0 if worker.child.heartbeat.beats else worker.false_starts + 1
                if false_starts == _MAX_FALSE_STARTS:
                    raise CovimapError(f"{name} {how} {false_starts} times in a row before it was ready")
                log.warning("%s %s; restarting it", name, how)
                self._start(number, false_starts)

    def _start(self, number: int, false_starts: int = 0) -> None:
        if number in self._workers:
            self._workers[number].child.end()
        process = self._processes[number]
        brief = Brief(process.node, process.role, process.niceness, b"", os.fsencode(self._sockets), Launch())
        child = Child(process, brief, Heartbeat.blank(self._sockets, process.name), max(self._lease_s, 2 * REPEAT_S))
        self._workers[number] = _Worker(child, false_starts)

    def close(self) -> None:
        for worker in self._workers.values():
            worker.child.end()
        self.server.socket.close()
