"""Encode and hand over frames beside the tracker, which would otherwise wait for each commit of ingest."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

_MAX_WAITING = 8  # batches, each of which may hold a decoded frame


class Outbox:
    """Runs deliveries in their order. Once one has failed, no later one runs, and its error is raised to the caller."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._waiting: deque[Future[None]] = deque()
        self._failed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._thread:
            if kind is None:
                self.flush()

    def put(self, deliver: Callable[[], None]) -> None:
        while self._waiting and (self._waiting[0].done() or len(self._waiting) >= _MAX_WAITING):
            self._waiting.popleft().result()
        self._waiting.append(self._thread.submit(self._run, deliver))

    def flush(self) -> None:
        while self._waiting:
            self._waiting.popleft().result()

    def _run(self, deliver: Callable[[], None]) -> None:
        if not self._failed:
            self._failed = True
            deliver()
            self._failed = False
