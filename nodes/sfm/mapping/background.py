"""Run jobs on snapshots, in threads beside the mapper, and apply their results in the order in which they began.

While input flows there is one job at a time. At a pause there are several, for separate models or regions.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

# In a repeatable run a job is applied once its model could have grown by a sixteenth: a third of the way to the next
# global adjustment, and at any size about the time that it takes.
_WAIT_SHARE = 16
_MIN_WAIT_IMAGES = 2
MAX_JOBS = 4  # at once; it is the same on every machine, so that the map is too


@dataclass
class _Running:
    work: Future[None]
    finish: Callable[[], bool]
    arrivals_left: int
    model: int | None


class Background:
    def __init__(self, *, repeatable: bool) -> None:
        self._repeatable = repeatable
        self._threads = ThreadPoolExecutor(MAX_JOBS)
        self._running: deque[_Running] = deque()

    @property
    def busy(self) -> bool:
        return bool(self._running)

    @property
    def overdue(self) -> bool:
        """Whether `note_arrival` would have to wait."""
        due = self._repeatable and any(job.arrivals_left <= 1 for job in self._running)
        return due and not all(job.work.done() for job in self._running)

    @property
    def models(self) -> set[int]:
        """The models whose points the running jobs refer to. Any edit of one makes its job's result stale."""
        return {job.model for job in self._running if job.model is not None}

    def waiting(self) -> Iterator[None]:
        while self.busy:
            yield

    def start(
        self, work: Callable[[], None], finish: Callable[[], bool], images: int, model: int | None = None
    ) -> None:
        """Start `work` on a snapshot of so many `images`. `finish` applies it, and returns whether the map changed."""
        assert len(self._running) < MAX_JOBS
        arrivals = max(_MIN_WAIT_IMAGES, images // _WAIT_SHARE)
        self._running.append(_Running(self._threads.submit(work), finish, arrivals, model))

    def note_arrival(self) -> None:
        """Count a new image, and collect the jobs that are done or, in a repeatable run, all after a set count."""
        for job in self._running:
            job.arrivals_left -= 1
        if not self._repeatable or any(job.arrivals_left <= 0 for job in self._running):
            self.collect(wait=self._repeatable)

    def collect(self, *, wait: bool = False) -> bool:
        """Apply the results of the jobs up to the first that is not done, and return whether the map changed."""
        changed = False
        for job in list(self._running):
            if not (self._running and self._running[0] is job and (wait or job.work.done())):
                break
            self._running.popleft()
            job.work.result()
            changed |= job.finish()
        return changed
