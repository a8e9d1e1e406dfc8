"""Tell when a map is at rest, which is when the verdict and re-matching do their work."""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.verdicts import MapState, is_judged, state_of
from covimap.protocol.folder import MapFolder
from covimap.protocol.heartbeat import Heartbeat

_POLL_S = 0.5
_PAUSE_S = 2.0  # the mapper starts to refine one second after its last input


class MapSample(NamedTuple):
    """A map has `paused` when it is at rest, and the mapper has not worked on it for two seconds.

    Before that, it is `settling` while the mapper repairs and refines it.
    """

    state: MapState
    judged: bool
    paused: bool
    settling: bool


def is_at_rest(stored: StoredMap) -> bool:
    """Return whether no image is on its way to the mapper: it has finished them all, or no service is running."""
    return stored.backlog() <= 0 or not stored.running


def watch(folder: MapFolder) -> Iterator[MapSample]:
    """Yield a sample of the map twice a second, for ever. No view is held between samples."""
    seen, changed_at, versions = None, 0.0, None
    while True:
        with StoredMap.open(folder) as stored:
            at_rest, now = is_at_rest(stored), (stored.mapping.id(), stored.ingest.id(), _version(folder.verdict))
            if now != versions:  # these two take longer in a larger map
                versions, state, judged = now, state_of(stored), is_judged(stored)
        if (settling := _is_mapping(folder)) or state != seen:
            seen, changed_at = state, time.monotonic()
        yield MapSample(state, judged, at_rest and time.monotonic() - changed_at >= _PAUSE_S, at_rest and settling)
        time.sleep(_POLL_S)


def _is_mapping(folder: MapFolder) -> bool:
    """Return whether the mapper is at a pause's work, which in a large map may commit nothing for minutes."""
    with suppress(OSError, ValueError):
        if sockets := folder.sockets():
            with closing((beat := Heartbeat.open(sockets, "mapping")).memory):
                return "settling" in beat.activities
    return False


def _version(file: Path) -> tuple[int, int] | None:
    try:
        return file.stat().st_ino, file.stat().st_mtime_ns
    except OSError:
        return None
