"""Have the mapper's process judge a drained map. Loading its libraries anew would take longer than the judging does.

A service that goes on has a process for this, so that no live pose waits.
"""

import signal
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

from covimap.launch.forks import Fork
from covimap.protocol.folder import MapFolder

_ASK = signal.SIGUSR1
_ASKED = "judging"  # a file among the sockets, until that is done
_POLL_S = 0.01


def listen(folder: MapFolder, sockets: Path) -> None:
    """In the mapper's process."""

    def work() -> None:
        try:
            from covimap.nodes.stored.judgements import judge

            judge(folder)
        finally:
            (sockets / _ASKED).unlink(missing_ok=True)

    signal.signal(_ASK, lambda *_: threading.Thread(target=work, daemon=True).start())


def ask(mapper: "Fork | subprocess.Popen[bytes]", sockets: Path) -> None:
    """Returns once it has tried, or has ended."""
    with suppress(OSError):
        (sockets / _ASKED).touch()
        mapper.send_signal(_ASK)
        while mapper.poll() is None and (sockets / _ASKED).exists():
            time.sleep(_POLL_S)
