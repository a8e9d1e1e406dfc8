"""The judge process: keeps a running service's verdict fresh, on time that the other processes leave."""

import time
from dataclasses import dataclass
from pathlib import Path

from covimap.nodes.stored.judgements import judge
from covimap.nodes.stored.rest import watch
from covimap.protocol.folder import MapFolder
from covimap.protocol.system import return_freed_memory

_BUSY_EVERY_S = 20.0  # at most, while the map keeps changing
_BUSY_SHARE = 0.02  # of one core, likewise
_RESTING_SHARE = 0.2  # while input comes in bursts


@dataclass
class Schedule:
    """When to judge again. The last judgement ended at `judged_at`, and took `cost_s` of processor time."""

    judged_at: float
    cost_s: float = 0.0

    def is_due(self, now: float, *, paused: bool, settling: bool = False) -> bool:
        if settling:  # the verdict would soon be stale, and its memory would add to the mapper's peak
            return False
        if paused:
            return now - self.judged_at >= self.cost_s / _RESTING_SHARE
        return now - self.judged_at >= max(_BUSY_EVERY_S, self.cost_s / _BUSY_SHARE)


def main(folder: MapFolder, sockets: Path, options: object) -> None:
    schedule, done = Schedule(time.monotonic()), None
    for sample in watch(folder):
        if sample.state != done and schedule.is_due(time.monotonic(), paused=sample.paused, settling=sample.settling):
            before = time.process_time()
            judge(folder)
            return_freed_memory()
            schedule, done = Schedule(time.monotonic(), time.process_time() - before), sample.state
