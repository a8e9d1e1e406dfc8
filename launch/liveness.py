"""Tell a hung process from a busy one."""

import math
import time

from covimap.launch.system import process_usage, waits_for_flock
from covimap.protocol.heartbeat import Heartbeat

_MAX_STEP_S = 1.0  # a longer gap between two looks means that the supervisor itself was held up
_BUSY_SHARE = 0.02  # of a core; ZeroMQ's thread uses less while the Python code stands still


class Liveness:
    """A process lives while its loop beats, it uses the processor, or it waits for the processor, the disk or a lock.

    Once it has begun to beat, one turn of its loop may not last beyond `max_turn_s`, however busy it is.
    """

    def __init__(self, pid: int, heartbeat: Heartbeat, hung_s: float, max_turn_s: float = math.inf) -> None:
        self._pid, self._heartbeat = pid, heartbeat
        self._hung_s, self._max_turn_s = hung_s, max_turn_s
        self._looked_at = time.monotonic()
        self._beats = 0
        self._turn_s = self._still_s = self._used_s = 0.0

    def is_hung(self) -> bool:
        """Return whether the process has hung. Call it several times a second."""
        before, self._looked_at = self._looked_at, time.monotonic()
        step_s = min(self._looked_at - before, _MAX_STEP_S)
        if (beats := self._heartbeat.beats) != self._beats:
            self._beats, self._turn_s, self._still_s = beats, 0.0, 0.0
            return False
        self._turn_s += step_s
        self._still_s += step_s
        if (usage := process_usage(self._pid)) is None:  # it has just ended
            return False
        if usage.active or usage.processor_s - self._used_s > _BUSY_SHARE * self._hung_s:
            self._still_s, self._used_s = 0.0, usage.processor_s
        elif self._still_s > self._hung_s and waits_for_flock(self._pid):
            self._still_s = 0.0  # as while another compiles its kernel; that one is watched in its own right
        return self._still_s > self._hung_s or (beats > 0 and self._turn_s > self._max_turn_s)
