"""Run one job at a time on a snapshot, in a thread beside the mapper."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

# In a repeatable run a job is applied once its model could have grown by a sixteenth: a third of the way to the next
# global adjustment, and at any size about the time that it takes.
_WAIT_SHARE = 16
_MIN_WAIT_IMAGES = 2


@dataclass
class _Running:
    work: Future[None]
    finish: Callable[[], bool]
    arrivals_left: int
    model: int | None


class Background:
    def __init__(self, *, repeatable: bool) -> None:
        self._repeatable = repeatable
        self._thread = ThreadPoolExecutor(1)
        self._running: _Running | None = None

    @property
    def busy(self) -> bool:
        return self._running is not None

    @property
    def overdue(self) -> bool:
        """Whether `note_arrival` would have to wait."""
        running = self._running
        return self._repeatable and running is not None and running.arrivals_left <= 1 and not running.work.done()

    @property
    def model(self) -> int | None:
        """The model whose points the running job refers to. Any edit of that model makes the job's result stale."""
        return self._running.model if self._running else None

    def waiting(self) -> Iterator[None]:
        while self.busy:
            yield

    def start(
        self, work: Callable[[], None], finish: Callable[[], bool], images: int, model: int | None = None
    ) -> None:
        """Start `work` on a snapshot of so many `images`. `finish` applies it, and returns whether the map changed."""
        assert self._running is None
        self._running = _Running(self._thread.submit(work), finish, max(_MIN_WAIT_IMAGES, images // _WAIT_SHARE), model)

    def note_arrival(self) -> None:
        """Count a new image, and collect the job if it is done or, in a repeatable run, after a set count."""
        if self._running is not None:
            self._running.arrivals_left -= 1
            if not self._repeatable or self._running.arrivals_left <= 0:
                self.collect(wait=self._repeatable)

    def collect(self, *, wait: bool = False) -> bool:
        """Apply the result of a job that is done, and return whether the map changed."""
        if self._running is None or not (wait or self._running.work.done()):
            return False
        running, self._running = self._running, None
        running.work.result()
        return running.finish()
