"""One running process of a service, or of a remote worker's agent."""

import os
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress

import msgspec

from covimap.launch.child import Brief
from covimap.launch.forks import Fork, Forks, spawn
from covimap.launch.liveness import Liveness
from covimap.launch.processes import Process
from covimap.protocol.heartbeat import Heartbeat

HUNG_S = 20.0


class Child:
    """A running process that inherits `descriptors`. It ends with the thread that started it; a fork, with main."""

    def __init__(
        self,
        process: Process,
        brief: Brief,
        heartbeat: Heartbeat,
        max_turn_s: float,
        hung_s: float = HUNG_S,
        descriptors: Sequence[int] = (),
        forks: Forks | None = None,
    ) -> None:
        self.heartbeat = heartbeat
        self.handle: Fork | subprocess.Popen[bytes]
        name, threads = process.name, process.threads
        # Each way has a pipe of its own: a fork that was not adopted then finds no brief, and ends.
        if not (forks and self._open(lambda stdin: forks.start(name, stdin, threads, descriptors))):
            self._open(lambda stdin: spawn("covimap.launch.child", [name], stdin, threads, descriptors))
        self.liveness = Liveness(self.handle.pid, heartbeat, hung_s, max_turn_s)
        with suppress(BrokenPipeError):
            self._stdin.write(msgspec.json.encode(brief) + b"\n")

    def _open(self, start: "Callable[[int], Fork | subprocess.Popen[bytes] | None]") -> bool:
        theirs, ours = os.pipe()
        self._stdin = os.fdopen(ours, "wb", 0)
        with os.fdopen(theirs, "rb"):
            if (handle := start(theirs)) is None:
                self._stdin.close()
                return False
        self.handle = handle
        return True

    def end(self) -> None:
        with self._stdin:
            self.handle.kill()
            self.handle.wait()
