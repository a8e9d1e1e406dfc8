"""How far a feed has come and how long it will take, on standard error: a bar on a terminal, plain lines otherwise."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from covimap.protocol.plurals import count
from covimap.protocol.status import Status

_BAR_INTERVAL_S = 0.2
_LINE_INTERVAL_S = 2.0
_PACE_WINDOW_S = (2.0, 60.0)  # the least time that gives a pace, and the most that is remembered


@dataclass(frozen=True)
class FeedTally:
    """How many images are mapped. `total` is None while a source of unknown length is open."""

    mapped: int
    total: int | None

    @classmethod
    def of(cls, status: Status, unfed: int) -> Self:
        playing = [stream for stream in status.streams if not stream.ended]
        coming = sum(max(stream.length - stream.frames - stream.dropped, 0) for stream in playing)
        total = status.images + unfed + coming if all(stream.length for stream in playing) else None
        # The mapper may pose an image before its record has had its turn.
        return cls(max(status.images - status.backlog["mapping"], status.registered), total)


class Pace:
    """Estimates the time left from recent work only, since start-up is no guide and later images cost more."""

    def __init__(self) -> None:
        self._seen: deque[tuple[float, int]] = deque()

    def seconds_left(self, now: float, tally: FeedTally) -> float | None:
        seen = self._seen
        if len(seen) == 1 and seen[0][1] == tally.mapped:  # nothing has moved yet
            seen.clear()
        seen.append((now, tally.mapped))
        while now - seen[0][0] > _PACE_WINDOW_S[1]:
            seen.popleft()
        seconds, work = now - seen[0][0], tally.mapped - seen[0][1]
        if tally.total is None or seconds < _PACE_WINDOW_S[0] or work <= 0:
            return None
        return (tally.total - tally.mapped) * seconds / work


def progress_line(tally: FeedTally, registered: int, seconds_left: float | None) -> str:
    amount = (
        count(tally.mapped, "image") if tally.total is None else f"{tally.mapped:,} of {count(tally.total, 'image')}"
    )
    line = f"{amount} done, {registered:,} with a pose"
    if seconds_left is None or tally.mapped == tally.total:
        return line
    if seconds_left < 90:
        return f"{line}; about {5 * max(round(seconds_left / 5), 1)} s left"
    hours, minutes = divmod(round(seconds_left / 60), 60)
    return f"{line}; about {f'{hours} h ' if hours else ''}{minutes} min left"


class ProgressDisplay:
    drawn_by_the_reader = False  # then plain lines come as often as a bar would be drawn

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = BarColumn(bar_width=20), TextColumn("{task.description}")
        self._bar = Progress(*columns, console=self._console, auto_refresh=False, redirect_stdout=False)
        self._row = self._bar.add_task("starting", total=None)
        self._live = self._console.is_terminal and not (self._console.is_dumb_terminal or self.drawn_by_the_reader)
        self._due = time.monotonic() + _BAR_INTERVAL_S
        self._pace = Pace()
        self._last_line = ""

    def __enter__(self) -> Self:
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bar.stop()

    def say(self, line: str) -> None:
        self._console.print(line)

    def update(self, read: Callable[[], Status], unfed: int = 0, *, step: str = "", now: bool = False) -> None:
        """Show the status, if it is time to. `unfed` files are still to be handed over. `step` follows them."""
        if not now and time.monotonic() < self._due:
            return
        self._due = time.monotonic() + (_BAR_INTERVAL_S if self._live or self.drawn_by_the_reader else _LINE_INTERVAL_S)
        status = read()
        tally = FeedTally.of(status, unfed)
        line = progress_line(tally, status.registered, self._pace.seconds_left(time.monotonic(), tally))
        if step and tally.mapped == tally.total:
            line += f"; {step}"
        if self._live:
            self._bar.update(
                self._row, completed=tally.mapped, total=tally.total or None, description=line, refresh=True
            )
        elif status.images and line != self._last_line:
            self._last_line = line
            self.say(line)
