"""Start a map's processes, replace those that die or hang, and stop them all."""

import logging
import math
import os
import signal
import socket
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from covimap.launch.child import CANNOT_RUN, CHECK_ADVICE, NO_SPACE, Brief
from covimap.launch.compiling import compiling_aside
from covimap.launch.deaths import Deaths
from covimap.launch.forks import Forks
from covimap.launch.priorities import Priorities
from covimap.launch.processes import Process, plan, plan_front, rematching_process
from covimap.launch.schema import Launch
from covimap.launch.sockets import SocketFolder
from covimap.launch.spawning import HUNG_S, Child
from covimap.launch.system import usable_cores
from covimap.launch.trackers import Trackers
from covimap.nodes.rematching.session import RematchingSession
from covimap.nodes.stored.failures import REMATCHING, VERDICT, forget_failures, record_failure, recorded_failures
from covimap.nodes.stored.reader import open_stores
from covimap.protocol.errors import CovimapError, DiskFullError
from covimap.protocol.folder import MapLock
from covimap.protocol.heartbeat import Heartbeat
from covimap.protocol.messages import JudgeMap
from covimap.protocol.requests import Requester
from covimap.protocol.space import disk_full, has_room, lacks_space
from covimap.protocol.tables import FailedStep, Step, read_progress

_WATCH_S = 0.1
_MAX_INGEST_TURN_S = 600.0
_MAX_CRASHES = {"node": 5, "worker": 10}
_MAX_PAUSE_S = 60.0
# The processes that work through the whole map by themselves, so that a crash would recur until the map changes.
_MAP_READERS: dict[str, Step] = {"judge": VERDICT, "rematching": REMATCHING}
_FROM_OUTSIDE = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)

log = logging.getLogger(__name__)


def _was_killed(status: int | None) -> bool:
    return status is not None and -status in _FROM_OUTSIDE


def _how(status: int | None) -> str:
    return "hung" if status is None else f"was killed ({signal.strsignal(-status)})" if status < 0 else "crashed"


class Service:
    """The node graph on one map, for the length of a `with` block. Call `check` now and then.

    With `front`, the locator, the judge and re-matching run too, and the gateway and the viewer as the launch
    file says, and a full disk is waited out. The gateway serves `listener`, which outlives it, so that connections
    wait while it restarts. A process that shows no life for `hung_s` is replaced.
    """

    def __init__(
        self,
        map_folder: Path,
        launch: Launch,
        *,
        front: bool = False,
        listener: socket.socket | None = None,
        hung_s: float = HUNG_S,
    ) -> None:
        self._front = plan_front(launch) if front else []
        self._listener = listener
        self._hung_s = hung_s
        self._path = map_folder
        self._launch = launch
        self._children: dict[Process, Child] = {}
        self._deaths: dict[Process, Deaths] = defaultdict(Deaths)
        self._paused: dict[Process, float] = {}  # until when
        self._parked: dict[Process, int] = {}  # until the mapper's progress differs from this
        self._priorities = Priorities()
        self._starved: list[Process] = []  # those that wait for space
        self._shortages = Deaths()
        self._retry_at = 0.0
        self._failure: str | None = None
        self._tracking_stopped = False
        self._stopping = threading.Event()
        # The kernel ends a child with the thread that started it, so one thread does all starting and stopping.
        self._thread = threading.Thread(target=self._supervise, name="supervisor", daemon=True)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._lock = MapLock(self._path)
            stack.callback(self._lock.release)
            self.folder = self._lock.folder
            # Whoever opens an environment first resets its lock table, and must not be killed at that while another
            # waits. Held open here, no child ever is the first. It also keeps a lost store from being made anew.
            self._stores = open_stores(self.folder)
            stack.callback(self._stores.clear)
            try:
                forget_failures(self.folder)
                self._sockets = SocketFolder()
                stack.callback(self._sockets.remove)
                self._lock.announce(self._sockets.path)
                self._forks = Forks.take()
                stack.callback(self._forks.close)
            except OSError as error:
                raise CovimapError(f"{error.filename or self._path}: cannot start: {error.strerror}") from None
            self._thread.start()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._forks.stop()
        self._thread.join()
        self._cleanup.close()

    def check(self) -> None:
        """Raises CovimapError once the service cannot go on."""
        if self._failure is not None:
            raise CovimapError(self._failure)

    def judge(self) -> None:
        """Have the mapper judge the drained map, since loading its libraries anew takes longer than the judging.

        If that fails, the next reader judges the map.
        """
        mapper = next((child for process, child in list(self._children.items()) if process.node == "mapping"), None)

        def require_mapper() -> None:
            if mapper is None or mapper.handle.poll() is not None:  # or its successor would be asked, and die too
                raise CovimapError("the mapper has ended")

        with suppress(CovimapError), closing(Requester(self.folder, require_mapper)) as requester:
            requester.ask("mapping", JudgeMap)

    def rematch(self, on_wait: Callable[[], None]) -> bool:
        """Re-match the drained map in a process of its own. Return whether there was anything to re-match."""
        if recorded_failures(self.folder, REMATCHING):
            return False
        if not (self._launch.second_try.enabled and RematchingSession(self.folder, self._launch.effort()).has_work()):
            return False
        process = rematching_process(awaited=True)
        heartbeat = Heartbeat.blank(self._sockets.path, process.name)
        child = Child(process, self._brief(process), heartbeat, math.inf, self._hung_s)
        try:
            while (status := child.handle.poll()) is None and not child.liveness.is_hung():
                on_wait()
                time.sleep(_WATCH_S / 2)
        finally:
            child.end()
        if status != 0:
            cause = heartbeat.words or f"it {_how(status)}"
            log.warning("re-matching ended early (%s); the next run goes on with it", cause)
            if not _was_killed(status):
                record_failure(self.folder, FailedStep(REMATCHING, cause))
        return True

    def stop_tracking(self) -> None:
        self._tracking_stopped = True

    def _supervise(self) -> None:
        try:
            self._trackers = Trackers(self._sockets.path, self._launch.cores or usable_cores())
            with self._trackers.server.socket, compiling_aside(everything=bool(self._front)):
                for process in plan(self._launch) + self._front:
                    self._start(process)
                while not self._stopping.is_set():
                    self._trackers.server.socket.poll(int(_WATCH_S * 1000))
                    self._watch()
                    self._forks.is_running()  # reaps it once it has ended
                    self._start_those_due()
        except Exception as error:  # or the command would wait for ever on a service that is gone
            self._failure = str(error) if isinstance(error, CovimapError) else f"{self._path}: {error}"
        finally:
            # Killing loses nothing: whatever was acknowledged is committed, and the rest is done again.
            for child in self._children.values():
                child.handle.kill()
            for child in self._children.values():
                child.end()

    def _watch(self) -> None:
        for process in list(self._children):
            if (child := self._children.get(process)) is None:
                continue
            if process.source and self._tracking_stopped:
                self._children.pop(process).end()
                self._end_source(process, "stopped")
            elif process in self._trackers.to_end:
                self._children.pop(process).end()
                self._end_source(process)
            elif (status := child.handle.poll()) is not None or child.liveness.is_hung():
                self._children.pop(process).end()
                self._replace(process, status, child.heartbeat)
        for process in self._priorities.update(self._children):
            self._children.pop(process).end()
            self._paused[process] = 0.0

    def _start_those_due(self) -> None:
        due = [process for process, until in self._paused.items() if until <= time.monotonic()]
        due += [process for process, progress in self._parked.items() if progress != self._progress("mapping")]
        if self._starved and time.monotonic() > self._retry_at and has_room(self._path):
            log.warning("%s: there is space again; going on", self._path)
            self._sockets.notice.say("")
            due, self._starved = due + self._starved, []
        for process in due + self._trackers.serve():
            self._paused.pop(process, None)
            self._parked.pop(process, None)
            self._start(process)

    def _start(self, process: Process) -> None:
        if process.source and self._starved:
            self._starved.append(process)
            return
        try:
            heartbeat = Heartbeat.blank(self._sockets.path, process.name)
        except OSError as error:
            if not lacks_space(error):
                raise
            self._wait_for_space(process, str(disk_full(self._sockets.path, error)))
            return
        brief = self._brief(process)
        if process.node == "gateway" and self._listener is not None:
            brief.listener = self._listener.fileno()
        kept = [fd for fd in (self._lock.descriptor, brief.listener) if fd is not None]
        forks = self._forks if brief.listener is None else None  # that descriptor has to keep its number
        self._children[process] = Child(process, brief, heartbeat, self._max_turn_s(process), self._hung_s, kept, forks)

    def _brief(self, process: Process) -> Brief:
        paths = os.fsencode(self._path.absolute()), os.fsencode(self._sockets.path)
        launch = replace(self._launch, sources=())
        return Brief(process.node, process.role, process.niceness, *paths, launch, process.source)

    def _max_turn_s(self, process: Process) -> float:
        """Return the longest time between heartbeats. Work on one file has a bound, and on the whole map none."""
        if process.role == "worker":
            return float(getattr(self._launch, process.node).lease_s) + self._hung_s
        return _MAX_INGEST_TURN_S if process.node == "ingest" else math.inf

    def _end_source(self, process: Process, failure: str = "") -> None:
        self._deaths.pop(process, None)
        Heartbeat.path(self._sockets.path, process.name).unlink(missing_ok=True)
        self._trackers.end(process, failure)

    def _replace(self, process: Process, status: int | None, heartbeat: Heartbeat) -> None:
        """Restart, pause or give up a process that has ended with `status`, which is None if it hung."""
        if status == NO_SPACE:
            self._wait_for_space(process, heartbeat.words)
            return
        if process.source and status in (0, CANNOT_RUN):
            self._end_source(process, heartbeat.words)
            return
        if status == CANNOT_RUN:
            raise CovimapError(heartbeat.words)
        how, deaths = _how(status), self._deaths[process]
        # What a visitor or another machine sends must never stop the mapping, so these always come back.
        if process in self._front or process.node == "cluster":
            progress = self._progress("mapping") if process.node in _MAP_READERS else None
            deaths.add(progress, killed=_was_killed(status))
            if progress is not None and deaths.crashes >= _MAX_CRASHES["node"]:
                cause = heartbeat.words or f"its process {how}"
                record_failure(self.folder, FailedStep(_MAP_READERS[process.node], cause))
                log.warning("%s %s again; it is not restarted until the map changes", process.name, how)
                self._parked[process] = progress
                return
            self._paused[process] = time.monotonic() + min(max(deaths.crashes - 1, 0) ** 2, _MAX_PAUSE_S)
        elif not self._gives_up(process, status, heartbeat):
            self._paused[process] = 0.0
        elif process.source:
            self._end_source(process, f"its decoder {how} {len(deaths)} times in a row")
            return
        else:
            cause = f" ({heartbeat.words})" if heartbeat.words else ""
            raise CovimapError(
                f"{self._path}: {process.name} {how} {len(deaths)} times in a row{cause}; "
                f"what was accepted is kept in the map, and {CHECK_ADVICE}"
            )
        log.warning("%s %s; restarting it", process.name, how)

    def _gives_up(self, process: Process, status: int | None, heartbeat: Heartbeat) -> bool:
        killed = _was_killed(status)
        if "idle" in heartbeat.activities and (killed or status is None):
            return False  # it was idle, so this is not its fault
        if "decoding" in heartbeat.activities:
            return False  # ingest blames the file
        # A worker's crashes are held against its jobs, of which any number may fail for one cause.
        cause = "" if killed or process.role == "worker" or process.source else heartbeat.words or _how(status)
        progress = self._progress("ingest" if process.source else process.node)
        self._deaths[process].add(progress, killed=killed, cause=cause)
        return self._deaths[process].crashes >= _MAX_CRASHES[process.role]

    def _progress(self, node: str) -> int:
        """Count the records that a node has consumed and written. Work that it merely repeats does not raise this."""
        with self._stores[node].read() as txn:
            progress = read_progress(txn)
        return sum(progress.cursors.values()) + sum(progress.heads.values())

    def _wait_for_space(self, process: Process, cause: str) -> None:
        if not self._front:
            raise DiskFullError(cause)
        if not self._starved:
            log.warning("%s", cause)
            self._shortages.add()
            self._retry_at = time.monotonic() + min(len(self._shortages) ** 2, _MAX_PAUSE_S)
        self._starved.append(process)
        # Before the notice, which would make them give up. A stream goes on by its frame index.
        for tracker in [other for other in self._children if other.source]:
            self._children.pop(tracker).end()
            self._starved.append(tracker)
        self._sockets.notice.say(cause)
