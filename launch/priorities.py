"""Let the workers yield to a live stream, and at no other time."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress

from covimap.launch.processes import Process
from covimap.launch.spawning import Child

_YIELDING_NICENESS = 10
_RESTORE_AFTER_S = 10.0  # since the last live stream, whose final frames should not wait for workers to start


class Priorities:
    """A live stream loses frames if its tracker or the mapper waits for a core, so those get one first.

    Otherwise a user waits for the workers, and with a low priority they would crawl on a machine that is busy.
    """

    def __init__(self) -> None:
        self._lowered: set[Child] = set()
        self._live_at = 0.0

    def update(self, children: Mapping[Process, Child]) -> list[Process]:
        """Return the workers to replace: without privileges, a process cannot get its priority back."""
        workers = {process: child for process, child in children.items() if process.role == "worker"}
        self._lowered.intersection_update(workers.values())
        if any(process.paced for process in children):
            self._live_at = time.monotonic()
            for child in set(workers.values()) - self._lowered:
                with suppress(OSError):  # it has ended
                    os.setpriority(os.PRIO_PROCESS, child.handle.pid, os.nice(0) + _YIELDING_NICENESS)
                self._lowered.add(child)
        if time.monotonic() - self._live_at < _RESTORE_AFTER_S:
            return []
        return [
            name for name, child in workers.items() if child in self._lowered and "idle" in child.heartbeat.activities
        ]
