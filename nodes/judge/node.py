"""The judge process: keeps a running service's verdict fresh, on time that the other processes leave."""

import time
from dataclasses import dataclass
from pathlib import Path

from covimap.nodes.stored.judgements import judge
from covimap.protocol import verdicts
from covimap.protocol.folder import MapFolder

_POLL_S = 0.5
_AT_REST_S = 1.5  # without a commit; the mapper refines after one second
_BUSY_EVERY_S = 20.0  # at most, while the map keeps changing
_BUSY_SHARE = 0.02  # of one core, likewise
_RESTING_SHARE = 0.2  # while input comes in bursts


@dataclass
class Schedule:
    """Times are in seconds. The last judgement ended at `judged_at`, and took the processor `cost_s`."""

    judged_at: float
    cost_s: float = 0.0

    def is_due(self, now: float, changed_at: float) -> bool:
        if now - changed_at >= _AT_REST_S:
            return now - self.judged_at >= self.cost_s / _RESTING_SHARE
        return now - self.judged_at >= max(_BUSY_EVERY_S, self.cost_s / _BUSY_SHARE)


def main(folder: MapFolder, sockets: Path, options: object) -> None:
    schedule, changed_at, seen, judged = Schedule(time.monotonic()), 0.0, None, None
    while True:
        with verdicts.viewing(folder) as views:
            state = verdicts.state_of(views)
        if state != seen:
            seen, changed_at = state, time.monotonic()
        if state != judged and schedule.is_due(time.monotonic(), changed_at):
            before = time.process_time()
            judge(folder)
            schedule, judged = Schedule(time.monotonic(), time.process_time() - before), state
        time.sleep(_POLL_S)
