"""The entry point of every process of a service: `python -m covimap.launch.child NAME`, with its brief on stdin."""

import ctypes
import importlib
import logging
import os
import signal
import sys
import threading
from pathlib import Path

import lmdb
import msgspec

from covimap.launch.schema import Launch
from covimap.launch.trackers import report_file
from covimap.protocol.bus import pool_endpoint
from covimap.protocol.codec import pack
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder, write_durably
from covimap.protocol.messages import Receipt, VideoSource

CANNOT_RUN = 3  # the exit status of a process that a restart would not help
_PR_SET_PDEATHSIG = 1


class Brief(msgspec.Struct):
    node: str
    role: str
    niceness: int
    map_folder: bytes
    sockets: bytes
    launch: Launch
    source: VideoSource | None = None
    listener: int | None = None  # the descriptor of the gateway's socket


def last_words(sockets: Path, name: str) -> Path:
    """The file in which a process tells the supervisor why it cannot run."""
    return sockets / f"{name}.error"


def _end_with_supervisor() -> None:
    """All state is committed as it goes, so a process may end at any moment."""
    if sys.platform == "linux":  # this also reaches a process that is stopped, or stuck holding the GIL
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def main(name: str) -> None:
    line = sys.stdin.buffer.readline()
    if not line:
        return
    brief = msgspec.json.decode(line, type=Brief)
    _end_with_supervisor()
    os.nice(brief.niceness)
    logging.basicConfig(format=f"{name}: %(message)s")
    folder, sockets = MapFolder(Path(os.fsdecode(brief.map_folder))), Path(os.fsdecode(brief.sockets))
    module = importlib.import_module(f"covimap.nodes.{brief.node}.{brief.role}")
    try:
        if brief.source is not None:

            def report(receipt: Receipt) -> None:
                write_durably(report_file(sockets, name), pack(receipt))

            location = Path(os.fsdecode(brief.source.location))
            if location.parent == folder.uploads and not location.exists():  # while it waited for its turn
                report(Receipt(0, brief.source.name, "rejected", cause="was removed"))
            else:
                report(module.track(folder, brief.source, brief.launch.tracking, report))
            os._exit(0)
        elif brief.role == "worker":
            module.main(pool_endpoint(sockets, brief.node), name)
        elif brief.role == "locator":
            module.main(folder, sockets, brief.launch.locating())
        elif brief.listener is not None:
            module.main(folder, sockets, brief.launch.gateway, brief.listener, viewer=brief.launch.viewer.enabled)
        else:
            module.main(folder, sockets, getattr(brief.launch, brief.node, None))
    except (CovimapError, lmdb.Error) as error:
        cause = str(error) if isinstance(error, CovimapError) else f"{folder.store(brief.node)}: {error}"
        last_words(sockets, name).write_bytes(os.fsencode(cause))
        os._exit(CANNOT_RUN)
    except Exception:
        logging.exception("crashed")
        os._exit(1)  # without waiting for background threads


if __name__ == "__main__":
    main(sys.argv[1])
