"""Pass standard input on to a process of the service."""

import atexit
import os
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from covimap.protocol.errors import explaining


def relay_standard_input() -> Path:
    """Return a named pipe that gives it to the first reader, and is then gone."""
    with explaining("cannot make a pipe for standard input"):
        folder = tempfile.mkdtemp(prefix="covimap-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.mkfifo(pipe := Path(folder, "stdin"))

    def copy() -> None:
        with suppress(OSError), pipe.open("wb") as file:
            pipe.unlink()
            while data := os.read(0, 1 << 16):
                file.write(data)
                file.flush()

    threading.Thread(target=copy, daemon=True).start()
    return pipe
