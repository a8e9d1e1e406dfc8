"""Follow folders, and tell when a file in them is complete."""

import re
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import watchfiles

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.sources import Source, find_sources
from covimap.protocol.system import is_open_for_writing
from covimap.tools.terminal.signals import Stopped

_QUIET_S = 2.0  # without a change, after which a file counts as complete
_MAX_PAUSE_S = 300.0  # the same for one that seems open for writing, as every file on NFS may
_TICK_MS = 500
_RESCAN_S = 30.0  # a network file system sends no events
_UNFINISHED = re.compile(r"\.(part|partial|filepart|tmp|crdownload|download)$", re.I)

Watch = tuple[Path, Feed]  # a folder, and how to take its files


def check_watchable(folder: Path) -> None:
    if not folder.is_dir():
        raise CovimapError(
            f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}, so it cannot be watched"
        )


def watch(watches: list[Watch]) -> Iterator[list[Feed]]:
    """About twice a second, until a signal: the files that have become complete. One that changes comes again."""
    arrivals = [(_Arrivals(folder), feed) for folder, feed in watches]
    folders = [folder for folder, _ in watches]
    scanned = -_RESCAN_S
    for changes in watchfiles.watch(
        *folders,
        watch_filter=None,
        step=250,
        rust_timeout=_TICK_MS,
        yield_on_timeout=True,
        ignore_permission_denied=True,
        raise_interrupt=False,
    ):
        ready = []
        if changes or time.monotonic() > scanned + _RESCAN_S or any(folder.unsettled for folder, _ in arrivals):
            ready = [replace(feed, sources=found) for folder, feed in arrivals if (found := folder.scan())]
            scanned = time.monotonic()
        yield ready
    raise Stopped  # watchfiles has swallowed the one that the signal raised


class _Arrivals:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._fed: dict[str, tuple[int, int]] = {}  # size and time of change, by path
        self.unsettled: dict[str, tuple[tuple[int, int], float]] = {}  # the same, and since when

    def scan(self) -> list[Source]:
        try:
            sources = find_sources([self._folder])
        except CovimapError:  # it is empty, or gone for now
            sources = []
        now, ready, before = time.monotonic(), [], self.unsettled
        self.unsettled, fed, self._fed = {}, self._fed, {}
        for source in sources:
            try:
                status = Path(source.location).stat()
            except OSError:
                continue
            if not status.st_size or _UNFINISHED.search(source.name):
                continue
            path, state = source.location, (status.st_size, status.st_ctime_ns)
            since = before[path][1] if path in before and before[path][0] == state else now
            if fed.get(path) == state:
                self._fed[path] = state
            elif now - since < _QUIET_S or (now - since < _MAX_PAUSE_S and is_open_for_writing(path)):
                self.unsettled[path] = state, since
            else:
                self._fed[path] = state
                ready.append(source)
        return ready
