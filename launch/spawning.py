"""One running process of a service, or of a remote worker's agent."""

import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress

import msgspec

from covimap.launch.child import Brief
from covimap.launch.liveness import Liveness
from covimap.launch.processes import Process
from covimap.protocol.pulse import Pulse

HUNG_S = 20.0


class Child:
    """The kernel ends it with the thread that started it. It inherits `descriptors`."""

    def __init__(
        self,
        process: Process,
        brief: Brief,
        pulse: Pulse,
        max_turn_s: float,
        hung_s: float = HUNG_S,
        descriptors: Iterable[int] = (),
    ) -> None:
        self.pulse = pulse
        self.popen = subprocess.Popen(
            [sys.executable, "-P", "-m", "covimap.launch.child", process.name],
            stdin=subprocess.PIPE,
            stdout=2,  # standard output is the command's own
            bufsize=0,
            env=process.environment(),
            pass_fds=list(descriptors),
            process_group=0,  # Ctrl-C reaches the parent alone; in a session of its own, niceness would not count
        )
        self.liveness = Liveness(self.popen.pid, pulse, hung_s, max_turn_s)
        assert self.popen.stdin is not None
        with suppress(BrokenPipeError):
            self.popen.stdin.write(msgspec.json.encode(brief) + b"\n")

    def end(self) -> None:
        with self.popen:
            self.popen.kill()
