"""Work out the health of the pipeline's nodes from samples of their progress."""

from collections import deque
from collections.abc import Collection
from typing import Literal

import msgspec

from covimap.protocol.tables import PIPELINE

_RATE_WINDOW_S = 10.0
_MAX_ARRIVALS = 100_000


class Vitals(msgspec.Struct):
    """`backlog` counts accepted images that the node has yet to finish, and `delay_s` is the age of the oldest."""

    state: Literal["ok", "starting", "silent", "stalled"] = "starting"
    images: int = 0
    backlog: int = 0
    rate: float = 0.0  # images a second
    delay_s: float = 0.0


class VitalsHistory:
    """A node is `silent` if it has not answered for `stall_s`, and `stalled` if its input has waited that long."""

    def __init__(self, stall_s: float) -> None:
        self._stall_s = stall_s
        self._samples: deque[tuple[float, dict[str, int]]] = deque()
        self._arrivals: deque[tuple[float, int]] = deque(maxlen=_MAX_ARRIVALS)  # when ingest's count reached a number
        self._heard: dict[str, float] = {}
        self._advanced: dict[str, float] = {}

    def update(self, now: float, done: dict[str, int], answered: Collection[str]) -> dict[str, Vitals]:
        """Add a sample, in which `done` counts each node's finished images, and return the nodes' vitals."""
        before = self._samples[-1][1] if self._samples else {}
        self._samples.append((now, done))
        while len(self._samples) > 2 and self._samples[0][0] < now - _RATE_WINDOW_S:
            self._samples.popleft()
        accepted = done[PIPELINE[0]]
        if accepted != before.get(PIPELINE[0]):
            self._arrivals.append((now, accepted))
        while self._arrivals and self._arrivals[0][1] <= min(done.values()):
            self._arrivals.popleft()
        self._heard |= dict.fromkeys(answered, now)

        then, earlier = self._samples[0]
        result = {}
        for upstream, node in zip((PIPELINE[0], *PIPELINE), PIPELINE, strict=False):
            if done[node] != before.get(node) or done[node] >= done[upstream]:
                self._advanced[node] = now
            vitals = result[node] = Vitals("starting", done[node], accepted - done[node])
            vitals.rate = round((done[node] - earlier[node]) / max(now - then, 1e-3), 3)
            vitals.delay_s = round(next((now - at for at, count in self._arrivals if count > done[node]), 0.0), 3)
            if node in self._heard:
                silent, stalled = (now - last[node] > self._stall_s for last in (self._heard, self._advanced))
                vitals.state = "silent" if silent else "stalled" if stalled else "ok"
        return result
