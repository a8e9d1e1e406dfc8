"""The service under test. Only it and its descendants are ever signalled."""

import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from glob import iglob
from pathlib import Path

import psutil

from covimap.protocol.folder import MARKER, MapFolder
from covimap.protocol.heartbeat import Heartbeat
from covimap.tools.bench.running import COMMAND

SUPERVISOR, ALL = "supervisor", "all"
_LAUNCH = "[extraction]\nworkers = 1\n[matching]\nworkers = 1\n[viewer]\nenabled = {}\n"
_PATIENCE_S = 60.0


class BrokenPromiseError(Exception):
    pass


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise BrokenPromiseError(otherwise)


def _await(condition: Callable[[], object], otherwise: str) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        require(time.monotonic() < deadline, otherwise)
        time.sleep(0.002)


def _is(process: psutil.Process, *states: str) -> bool:
    """Return whether the process is in one of these states, or has ended."""
    try:
        return not process.is_running() or process.status() in (*states, psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True


class ServiceUnderTest:
    """`covimap launch` on a new map in the folder `work`, always on the same port."""

    def __init__(self, work: Path, viewer: bool) -> None:
        work.mkdir(parents=True)
        self.folder, self.log, self._launch = MapFolder(work / "map"), work / "log", work / "launch.toml"
        self._launch.write_text(_LAUNCH.format(str(viewer).lower()))
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.children: dict[str, psutil.Process] = {}
        self.heartbeats: dict[str, Heartbeat] = {}
        self._sockets: Path | None = None

    def start(self) -> None:
        words = [COMMAND, "launch", str(self._launch), "--map", str(self.folder.path), "--port", str(self.port)]
        with self.log.open("ab") as log:
            self._process = subprocess.Popen(words, stderr=log)
        before = self._sockets

        def is_up() -> bool:
            self._require_running()
            self._sockets = self.folder.sockets() if (self.folder.path / MARKER).exists() else None
            return self._sockets not in (None, before)

        _await(is_up, "the service did not start")
        require(before is None or not before.exists(), f"{before} outlived a restart")
        self.children, self.heartbeats = {}, {}

    def _require_running(self) -> None:
        if self._process.poll() is not None:
            raise BrokenPromiseError(f"the service ended: {self.log.read_text()[-2000:]}")

    def look(self) -> None:
        """Bring `children` and `heartbeats` up to date."""
        self._require_running()
        assert self._sockets is not None
        self.children = {}
        for child in psutil.Process(self._process.pid).children():
            with suppress(psutil.Error):
                if "covimap.launch.child" in (words := child.cmdline()):
                    self.children[words[-1]] = child
        for name in self.children.keys() | self.heartbeats.keys():
            try:
                self.heartbeats[name] = Heartbeat.open(self._sockets, name)
            except FileNotFoundError:  # a tracker has finished
                self.heartbeats.pop(name, None)

    def kill(self, victim: str, first: str | None = None) -> set[str] | None:
        """Kill the victim and return what the killed processes were doing, or None if there is no such process now.

        They are stopped first, beginning with `first`, so that what their heartbeats say is where the kill finds them.
        """
        whole = victim in (SUPERVISOR, ALL)
        names = sorted(self.children, key=lambda name: name != first) if whole else [victim]
        frozen = {}
        for name in names:
            with suppress(psutil.NoSuchProcess, KeyError):
                self.children[name].suspend()
                frozen[name] = self.children[name]
        _await(lambda: all(_is(child, psutil.STATUS_STOPPED) for child in frozen.values()), "a process did not stop")
        frozen = {name: child for name, child in frozen.items() if not _is(child)}
        if not (whole or frozen):
            return None
        doing: set[str] = {activity for name in frozen.keys() & self.heartbeats for activity in self.activities(name)}
        for name in frozen.keys() - {name for name, heartbeat in self.heartbeats.items() if heartbeat.beats}:
            frozen[name].resume()  # stopped before its first line, it could not learn of its parent's death
        root = psutil.Process(self._process.pid) if whole else frozen[victim]
        doomed = [root, *root.children(recursive=True)]
        for process in doomed if victim == ALL else [root]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        _await(lambda: all(map(_is, doomed)), f"killing {victim} left an orphan")
        if whole:
            self._process.wait()
            _await(lambda: self.folder.sockets() is None, f"killing {victim} left the map locked")
        return doing

    def activities(self, name: str) -> set[str]:
        """Return what a process is doing. An export counts only once it is writing files."""
        doing: set[str] = set(self.heartbeats[name].activities)
        # Path.glob raises if a folder goes while it looks.
        written = iglob("*/*/*", root_dir=self.folder.scratch, include_hidden=True)  # noqa: PTH207
        if "export" in doing and not any(written):
            doing.remove("export")
        return doing

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait()
