"""Keep a stream in step with the machine: a file waits, a live source sheds frames."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from covimap.nodes.tracking.decoding import DecodedFrame

Numbered = Iterator[tuple[int, DecodedFrame]]

_MAX_FILE_LAG = 150  # frames
_MAX_QUEUED = 30
_POLL_S = 0.02


class Lag:
    """The frames that were sent and that the mapper has not reached. `mapped` gives the index that it is at."""

    def __init__(self, mapped: Callable[[], int]) -> None:
        self._mapped = mapped
        self._sent: deque[tuple[int, float]] = deque()

    def note(self, index: int, captured: float) -> None:
        self._sent.append((index, captured))

    def frames(self) -> int:
        mapped = self._mapped()
        while self._sent and self._sent[0][0] <= mapped:
            self._sent.popleft()
        return len(self._sent)

    def seconds(self) -> float:
        return time.time() - self._sent[0][1] if self.frames() else 0.0


def every_frame(pictures: Numbered, lag: Lag, realtime: bool) -> Numbered:
    """With `realtime`, no frame comes before it is due, and its delay counts from then."""
    start = None
    for index, picture in pictures:
        while lag.frames() > _MAX_FILE_LAG:
            time.sleep(_POLL_S)
        start = time.time() - picture.time if start is None else start
        if realtime:
            time.sleep(max(0.0, start + picture.time - time.time()))
        yield index, replace(picture, captured=start + picture.time if realtime else time.time())


def freshest_frames(pictures: Iterable[tuple[int, DecodedFrame]], max_age_s: float) -> Numbered:
    """Read in a thread of their own, so that the source never backs up. Stale frames are skipped, oldest first."""
    queue: deque[tuple[int, DecodedFrame] | None] = deque(maxlen=_MAX_QUEUED)
    arrived = threading.Event()

    def read() -> None:
        try:
            for numbered in pictures:
                queue.append(numbered)
                arrived.set()
        finally:
            queue.append(None)
            arrived.set()

    threading.Thread(target=read, daemon=True).start()
    while arrived.wait():
        arrived.clear()
        while queue:
            numbered = queue.popleft()
            if numbered is None:
                return
            if not queue or queue[0] is None or time.time() - numbered[1].captured <= max_age_s:
                yield numbered
