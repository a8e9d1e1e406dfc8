"""The entry point of every process of a service: `python -m covimap.launch.child NAME`, with its brief on stdin."""

from covimap.nodes.system import be_killed_with_parent, end_if_orphaned
from covimap.protocol.system import reuse_freed_memory

if __name__ == "__main__":  # before the slow imports, since this process already holds the map's lock
    be_killed_with_parent()
    end_if_orphaned()

import importlib
import logging
import os
import signal
import sys
import threading
import time
from pathlib import Path

import lmdb
import msgspec

from covimap.launch.glog import keep_sigterm
from covimap.launch.schema import Launch
from covimap.launch.trackers import report_file
from covimap.nodes.sfm.common.devices import share_gpu_failures
from covimap.nodes.system import end_with_parent
from covimap.protocol import heartbeat
from covimap.protocol.bus import LOCATOR, VIEWER, pool_endpoint
from covimap.protocol.codec import pack
from covimap.protocol.errors import BadMessageError, CovimapError, describe_error
from covimap.protocol.folder import MapFolder, write_durably
from covimap.protocol.messages import JudgeMap, Receipt, VideoSource
from covimap.protocol.space import disk_full, lacks_space
from covimap.protocol.store import outgrown

# Exit statuses, which come with a message in the heartbeat file.
CANNOT_RUN = 3  # a restart would not help
NO_SPACE = 4  # it would, once there is space
CHECK_ADVICE = "`covimap check` says whether the map is damaged"
_BEAT_S = 0.5


class Brief(msgspec.Struct):
    node: str
    role: str
    niceness: int
    map_folder: bytes
    sockets: bytes
    launch: Launch
    source: VideoSource | None = None
    listener: int | None = None  # the descriptor of the gateway's socket


def _beat_aside() -> None:
    """Send heartbeats from a thread, for a process that may wait for ever. They show only that Python runs."""

    def beat() -> None:
        while True:
            heartbeat.beat()
            time.sleep(_BEAT_S)

    threading.Thread(target=beat, daemon=True).start()


def _run(name: str, brief: Brief, folder: MapFolder, sockets: Path) -> None:
    if brief.node in ("cluster", "bus"):
        importlib.import_module(f"covimap.launch.{brief.node}.{brief.role}").main(sockets, brief.launch)
        return
    if brief.node == "mapping":
        from covimap.nodes.stored.judgements import judge
        from covimap.protocol.node import Node

        Node.errands[JudgeMap] = judge
    module = importlib.import_module(f"covimap.nodes.{brief.node}.{brief.role}")
    if brief.source is not None or brief.node in (LOCATOR, VIEWER, "judge", "rematching"):
        _beat_aside()
    if brief.source is not None:

        def report(receipt: Receipt) -> None:
            write_durably(report_file(sockets, name), pack(receipt))

        location = Path(os.fsdecode(brief.source.location))
        if location.parent == folder.uploads and not location.exists():  # while it waited for its turn
            report(Receipt(0, brief.source.name, "rejected", cause="was removed"))
        elif brief.source.follow:
            report(module.follow(folder, sockets, brief.source, brief.launch.tracking, brief.launch.locating()))
        else:
            report(module.track(folder, brief.source, brief.launch.tracking, report))
        os._exit(0)
    elif brief.role == "worker":
        module.main(pool_endpoint(sockets, brief.node), name)
    elif brief.node == LOCATOR:
        module.main(folder, sockets, brief.launch.locating())
    elif brief.node == "rematching":
        module.main(folder, brief.launch.effort())
    elif brief.listener is not None:
        module.main(folder, sockets, brief.launch.gateway, brief.listener, viewer=brief.launch.viewer.enabled)
    else:
        module.main(folder, sockets, getattr(brief.launch, brief.node, None))


def main(name: str) -> None:
    line = sys.stdin.buffer.readline()
    if not line:
        return
    brief = msgspec.json.decode(line, type=Brief)
    end_with_parent()  # all state is committed as it goes, so a process may end at any moment
    keep_sigterm()
    reuse_freed_memory()
    os.nice(brief.niceness)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # a terminal may stop a background process that writes to it
    logging.basicConfig(format=f"{name}: %(message)s")
    folder, sockets = MapFolder(Path(os.fsdecode(brief.map_folder))), Path(os.fsdecode(brief.sockets))
    own = heartbeat.attach(sockets, name)
    share_gpu_failures(sockets)
    try:
        _run(name, brief, folder, sockets)
    except Exception as error:
        status = CANNOT_RUN
        if lacks_space(error):  # memory is now ahead of the tables, so only a restart can go on
            status = NO_SPACE
            own.say(str(disk_full(folder.path, error)))
        elif isinstance(error, lmdb.MapFullError):
            own.say(str(outgrown(folder.store(brief.node))))
        elif isinstance(error, lmdb.Error | BadMessageError):
            own.say(f"{folder.path}: {name} cannot use the store: {error}; {CHECK_ADVICE}")
        elif isinstance(error, CovimapError):
            own.say(str(error))
        else:
            status = 1
            own.say(describe_error(error))
            logging.exception("crashed")
        os._exit(status)  # without waiting for background threads


if __name__ == "__main__":
    main(sys.argv[1])
