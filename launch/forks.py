"""Start processes as forks of `fork_server`. This module loads quickly, so that a command can start that first."""

import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import ClassVar

from covimap.launch.system import adopting_orphans
from covimap.protocol.system import LINUX

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_PATIENCE_S = 10.0


def spawn(
    module: str, arguments: Sequence[str], stdin: int, threads: int, descriptors: Sequence[int] = ()
) -> "subprocess.Popen[bytes]":
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=stdin,
        stdout=2,  # standard output is the command's own
        env=dict(os.environ) | dict.fromkeys(_THREAD_VARIABLES, str(threads)),
        pass_fds=descriptors,
        process_group=0,  # Ctrl-C reaches the parent alone; in a session of its own, niceness would not count
    )


class Fork:
    """An adopted process, with what a supervisor uses of `subprocess.Popen`. Any thread may ask."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self._status: int | None = None
        self._reaping = threading.Lock()  # once it is reaped, its id may be another's

    def poll(self) -> int | None:
        return self._reap(os.WNOHANG)

    def wait(self) -> int | None:
        return self._reap(0)

    def kill(self) -> None:
        with self._reaping:
            if self._status is None:
                os.kill(self.pid, signal.SIGKILL)

    def _reap(self, options: int) -> int | None:
        with self._reaping:
            if self._status is None:
                pid, status = os.waitpid(self.pid, options)
                self._status = os.waitstatus_to_exitcode(status) if pid else None
            return self._status


class Forks:
    """A fork server, which ends by itself once it is left alone. Outside Linux there is none."""

    _prepared: ClassVar[list["Forks"]] = []

    def __init__(self) -> None:
        self._channel, theirs = socket.socketpair()
        self._channel.settimeout(_PATIENCE_S)
        with theirs:
            self._server = spawn("covimap.launch.fork_server", [], theirs.fileno(), 1) if LINUX else None

    @classmethod
    def prepare(cls) -> None:
        """Let a server load its libraries while the caller loads its own."""
        with suppress(OSError):
            cls._prepared.append(cls())

    @classmethod
    def take(cls) -> "Forks":
        return cls._prepared.pop() if cls._prepared else cls()

    def start(self, name: str, stdin: int, threads: int, descriptors: Sequence[int]) -> Fork | None:
        """Fork a process, or return None if it has to be spawned. A fork holds `descriptors` under new numbers."""
        if not self.is_running() or threads != 1:  # the libraries have read that number already
            return None
        try:
            with adopting_orphans():
                socket.send_fds(self._channel, [name.encode()], [stdin, *descriptors])
                fork = Fork(int(self._channel.recv(32)))
            fork.poll()  # raises unless it was adopted
        except (OSError, ValueError):
            self.stop()
            return None
        return fork

    def is_running(self) -> bool:
        return self._server is not None and self._server.poll() is None

    def stop(self) -> None:
        """Kill the server, from any thread. A `start` that waits then returns."""
        if self._server is not None:
            self._server.kill()
            self._server.wait()

    def close(self) -> None:
        self.stop()
        self._channel.close()
