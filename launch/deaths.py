"""Decide when restarting a process has stopped helping."""

import time
from collections import deque
from dataclasses import dataclass

_FORGIVEN_AFTER_S = 60.0
_KILLS_PER_CRASH = 4  # a kill is usually someone's doing, but may be the kernel's, for want of memory


@dataclass(frozen=True)
class _Death:
    at: float
    progress: int | None
    killed: bool
    cause: str


class Deaths:
    """The deaths of one process in a row.

    Crashes with no progress between them are in a row however far apart, since a slow step may crash at its end.
    So are crashes of one `cause` that come close in time, whatever the progress: each start may get a little further.
    Other deaths must be close in time and have no progress between them.
    """

    def __init__(self) -> None:
        self._row: deque[_Death] = deque()

    def __len__(self) -> int:
        return len(self._row)

    def add(self, progress: int | None = None, *, killed: bool = False, cause: str = "") -> None:
        """Record a death. `progress` counts the input that the process has finished, or is None if unknown."""
        self._row.append(_Death(time.monotonic(), progress, killed, cause))
        while not self._are_in_a_row(self._row[0], self._row[-1]):
            self._row.popleft()

    def _are_in_a_row(self, first: _Death, last: _Death) -> bool:
        close = first.at >= last.at - _FORGIVEN_AFTER_S * len(self._row)
        if first.progress != last.progress:
            return close and bool(last.cause) and first.cause == last.cause
        return close or not (first.killed or last.progress is None)

    @property
    def crashes(self) -> float:
        return sum(1 / _KILLS_PER_CRASH if death.killed else 1 for death in self._row)
