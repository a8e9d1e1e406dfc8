"""Start a map's processes, restart those that die, and stop them all."""

import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import Path
from typing import Self

import msgspec
from msgspec.structs import replace

from covimap.launch.child import CANNOT_RUN, Brief, last_words
from covimap.launch.processes import Process, plan, plan_front, usable_cores
from covimap.launch.schema import Launch
from covimap.launch.trackers import Trackers
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapLock
from covimap.protocol.store import reading
from covimap.protocol.tables import PROGRESS, Progress

_WATCH_S = 0.1
_MAX_DEATHS = {"node": 5, "worker": 10}  # in a row, with no progress between
_FORGIVEN_AFTER_S = 60.0
_MAX_PAUSE_S = 60.0
_SOCKETS_PREFIX = "covimap-"
_MAX_TEMP_PATH = 60  # bytes; a socket's whole path holds 107

log = logging.getLogger(__name__)


class Service:
    """The node graph on one map, for the length of a `with` block. Call `check` now and then.

    With `front`, the locator runs too, and the gateway and the viewer as the launch file says. The gateway serves
    `listener`, which outlives it, so that connections wait while it restarts.
    """

    def __init__(
        self, map_folder: Path, launch: Launch, *, front: bool = False, listener: socket.socket | None = None
    ) -> None:
        self._front = plan_front(launch) if front else []
        self._listener = listener
        self._paused: dict[Process, float] = {}  # until when
        self._path = map_folder
        self._launch = launch
        self._children: dict[Process, subprocess.Popen[bytes]] = {}
        self._deaths: dict[Process, deque[tuple[float, int]]] = defaultdict(deque)
        self._failure: str | None = None
        self._tracking_stopped = False
        self._stopping = threading.Event()
        # The kernel ends a child with the thread that started it, so one thread does all starting and stopping.
        self._thread = threading.Thread(target=self._supervise, name="supervisor", daemon=True)

    def __enter__(self) -> Self:
        self._lock = MapLock(self._path)
        self.folder = self._lock.folder
        short = len(os.fsencode(tempfile.gettempdir())) <= _MAX_TEMP_PATH
        self._sockets = Path(tempfile.mkdtemp(prefix=_SOCKETS_PREFIX, dir=None if short else "/tmp"))
        self._lock.announce(self._sockets)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        shutil.rmtree(self._sockets, ignore_errors=True)
        self._lock.release()

    def check(self) -> None:
        """Raises CovimapError once the service cannot go on."""
        if self._failure is not None:
            raise CovimapError(self._failure)

    def stop_tracking(self) -> None:
        self._tracking_stopped = True

    def _supervise(self) -> None:
        self._trackers = trackers = Trackers(self._sockets, self._launch.cores or usable_cores())
        try:
            for process in plan(self._launch) + self._front:
                self._start(process)
            while not self._stopping.is_set():
                trackers.server.socket.poll(int(_WATCH_S * 1000))
                for process, child in list(self._children.items()):
                    if process.source and self._tracking_stopped:
                        child.kill()
                        self._end(process, "stopped")
                    elif child.poll() is not None:
                        self._replace(process, child)
                for process in [p for p, due in self._paused.items() if due <= time.monotonic()]:
                    del self._paused[process]
                    self._start(process)
                for process in trackers.serve():
                    self._start(process)
        except (CovimapError, OSError) as error:
            self._failure = str(error)
        finally:
            # Killing loses nothing: whatever was acknowledged is committed, and the rest is done again.
            for child in self._children.values():
                child.kill()
            for child in self._children.values():
                _reap(child)
            trackers.server.socket.close()

    def _start(self, process: Process) -> None:
        paths = os.fsencode(self._path.absolute()), os.fsencode(self._sockets)
        brief = Brief(
            process.node, process.role, process.niceness, *paths, replace(self._launch, sources=()), process.source
        )
        if process.node == "gateway" and self._listener is not None:
            brief.listener = self._listener.fileno()
        child = self._children[process] = subprocess.Popen(
            [sys.executable, "-P", "-m", "covimap.launch.child", process.name],
            stdin=subprocess.PIPE,
            stdout=2,  # standard output is the command's own
            bufsize=0,
            env=process.environment(),
            pass_fds=[fd for fd in (self._lock.descriptor, brief.listener) if fd is not None],
            start_new_session=True,  # Ctrl-C reaches the supervisor alone
        )
        assert child.stdin is not None
        with suppress(BrokenPipeError):
            child.stdin.write(msgspec.json.encode(brief) + b"\n")

    def _end(self, process: Process, failure: str = "") -> None:
        _reap(self._children.pop(process))
        self._deaths.pop(process, None)
        self._trackers.end(process, failure)

    def _replace(self, process: Process, child: subprocess.Popen[bytes]) -> None:
        _reap(child)
        if process.source and child.returncode == 0:
            self._end(process)
            return
        if child.returncode == CANNOT_RUN:
            raise CovimapError(os.fsdecode(last_words(self._sockets, process.name).read_bytes()))
        how = f"was killed ({signal.strsignal(-child.returncode)})" if child.returncode < 0 else "crashed"
        if process in self._front:
            self._pause(process, how)
            return
        with reading(self.folder.store("ingest" if process.source else process.node)) as txn:
            done = sum((PROGRESS.get(txn) or Progress()).counters.values())
        deaths, now = self._deaths[process], time.monotonic()
        deaths.append((now, done))
        while deaths[0][1] != done or deaths[0][0] < now - _FORGIVEN_AFTER_S * len(deaths):
            deaths.popleft()
        if len(deaths) >= _MAX_DEATHS[process.role] and process.source:
            self._end(process, f"its decoder {how} {len(deaths)} times in a row")
            return
        if len(deaths) >= _MAX_DEATHS[process.role]:
            raise CovimapError(
                f"{self._path}: {process.name} {how} {len(deaths)} times in a row; what was accepted is kept in the map"
            )
        log.warning("%s %s; restarting it", process.name, how)
        self._start(process)

    def _pause(self, process: Process, how: str) -> None:
        """What a visitor sends must never stop the mapping, so these come back however often they die."""
        deaths, now = self._deaths[process], time.monotonic()
        while deaths and deaths[0][0] < now - _FORGIVEN_AFTER_S * len(deaths):
            deaths.popleft()
        self._paused[process] = now + min(len(deaths) ** 2, _MAX_PAUSE_S)
        deaths.append((now, 0))
        del self._children[process]
        log.warning("%s %s; restarting it", process.name, how)


def _reap(child: subprocess.Popen[bytes]) -> None:
    child.wait()
    if child.stdin is not None:
        child.stdin.close()
