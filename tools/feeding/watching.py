"""Follow folders, and tell when a file in them is complete."""

import os
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import watchfiles

from covimap.launch.system import is_open_for_writing
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.masks import MaskFinder, unused_folder_remarks
from covimap.protocol.feeding.sources import Source, list_sources, refuse_map
from covimap.tools.terminal.signals import Stopped

_QUIET_S = 2.0  # without a change, after which a file counts as complete
_MAX_PAUSE_S = 300.0  # the same for one that seems open for writing, as every file on NFS may
_TICK_MS = 500
_RESCAN_S = 30.0  # a network file system sends no events
_UNFINISHED = re.compile(r"\.(part|partial|filepart|tmp|crdownload|download)$", re.I)

Watch = tuple[Path, Feed]  # a folder, and how to take its files
_State = list[tuple[int, int]]  # the size and the time of change of a file, and of its masks


def check_watchable(folder: Path) -> None:
    if not folder.is_dir():
        raise CovimapError(
            f"{folder}: {'not a folder' if folder.exists() else 'no such folder'}, so it cannot be watched"
        )
    refuse_map(folder)


def watch(watches: list[Watch]) -> Iterator[list[Feed]]:
    """Yield the files that have become complete, about twice a second, until a signal comes.

    One that changes comes again, as does one whose mask arrives or changes.
    """
    arrivals = [_Arrivals(folder, feed) for folder, feed in watches]
    folders = [folder for folder, _ in watches]
    folders += [Path(os.fsdecode(feed.masking.folder)) for _, feed in watches if feed.masking.folder]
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
        if changes or time.monotonic() > scanned + _RESCAN_S or any(folder.unsettled for folder in arrivals):
            ready = [feed for folder in arrivals if (feed := folder.scan()).sources or feed.remarks]
            scanned = time.monotonic()
        yield ready
    raise Stopped  # watchfiles has swallowed the one that the signal raised


class _Arrivals:
    def __init__(self, folder: Path, feed: Feed) -> None:
        self._folder, self._feed = folder, feed
        self._fed: dict[str, _State] = {}  # by path
        self.unsettled: dict[str, tuple[_State, float]] = {}  # the same, and since when
        self._said: set[str] = set()

    def scan(self) -> Feed:
        masking = self._feed.masking
        try:
            sources, passed_over = list_sources([self._folder])
        except CovimapError:  # it is empty, or gone for now
            sources, passed_over = [], []
        remarks = sorted(set(unused_folder_remarks([self._folder], passed_over, masking)) - self._said)
        self._said.update(remarks)
        return replace(self._feed, sources=self._complete(MaskFinder(masking).assign(sources)), remarks=tuple(remarks))

    def _complete(self, sources: list[Source]) -> list[Source]:
        now, ready, before = time.monotonic(), [], self.unsettled
        self.unsettled, fed, self._fed = {}, self._fed, {}
        for source in sources:
            path, files = source.location, (source.location, *source.masks)
            try:
                state = [(status.st_size, status.st_ctime_ns) for status in map(os.stat, files)]
            except OSError:
                continue
            if not all(size for size, _ in state) or _UNFINISHED.search(source.name):
                continue
            since = before[path][1] if path in before and before[path][0] == state else now
            if fed.get(path) == state:
                self._fed[path] = state
            elif now - since < _QUIET_S or (now - since < _MAX_PAUSE_S and any(map(is_open_for_writing, files))):
                self.unsettled[path] = state, since
            else:
                self._fed[path] = state
                ready.append(source)
        return ready
