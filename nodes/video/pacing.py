"""Keep a stream in step with the machine: a file waits, a live source sheds frames."""

import math
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import dropwhile

from covimap.nodes.video.decoding import DecodedFrame

Numbered = Iterator[tuple[int, DecodedFrame]]

_MAX_FILE_LAG = 150  # frames
_MAX_QUEUED = 30
_POLL_S = 0.02
_CATCH_UP = 1.25  # times a buffered source's own speed
_MAX_HOLD_S = 1.0  # timestamps may jump
_REMEMBERED = 50_000  # frames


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
    """Yield all frames at the mapper's pace. With `realtime`, each waits until it is due, and is late from then."""
    start = None
    for index, picture in pictures:
        while lag.frames() > _MAX_FILE_LAG:
            time.sleep(_POLL_S)
        start = time.time() - picture.time if start is None else start
        if realtime:
            time.sleep(max(0.0, start + picture.time - time.time()))
        yield index, replace(picture, captured=start + picture.time if realtime else time.time())


class SeenFrames:
    """The frames that a buffered source has sent so far, over all its connections."""

    def __init__(self) -> None:
        self._seen: OrderedDict[int, None] = OrderedDict()
        self._last_stamp = math.inf

    def unseen(self, pictures: Iterable[DecodedFrame]) -> Iterator[DecodedFrame]:
        for picture in pictures:
            if (key := hash(picture.mark)) not in self._seen:
                self._seen[key], self._last_stamp = None, picture.mark[0]
                if len(self._seen) > _REMEMBERED:
                    self._seen.popitem(last=False)
                yield picture

    def rest(self, recording: Iterable[DecodedFrame]) -> Iterator[DecodedFrame]:
        """Yield what follows the last frame seen in an ended broadcast's recording, or nothing if none was seen."""
        if self._last_stamp < math.inf:
            yield from self.unseen(dropwhile(lambda picture: picture.mark[0] <= self._last_stamp, recording))


def paced(pictures: Iterable[DecodedFrame]) -> Iterator[DecodedFrame]:
    """Play a buffered source at a little over its own speed. In a burst, most of its frames would be shed."""
    due, last = 0.0, None
    for picture in pictures:
        step = 0.0 if last is None else min(picture.time - last, _MAX_HOLD_S)
        now = time.monotonic()
        due, last = max(due + step / _CATCH_UP, now), picture.time
        time.sleep(due - now)
        yield replace(picture, captured=time.time())


def freshest_frames(pictures: Iterable[tuple[int, DecodedFrame]], max_age_s: float) -> Numbered:
    """Read from now on in a thread, so that the source never backs up. Stale frames are skipped, oldest first."""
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

    def take() -> Numbered:
        while arrived.wait():
            arrived.clear()
            while queue:
                numbered = queue.popleft()
                if numbered is None:
                    return
                if not queue or queue[0] is None or time.time() - numbered[1].captured <= max_age_s:
                    yield numbered

    threading.Thread(target=read, daemon=True).start()
    return take()
