"""Progress by stage on standard error: live bars on a terminal, plain lines otherwise."""

import time
from collections.abc import Callable
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from covimap.protocol.status import Status
from covimap.tools.terminal.reports import count, summary

_STAGES = {"extraction": "described", "retrieval": "ranked", "matching": "matched", "mapping": "mapped"}
_BAR_INTERVAL_S = 0.2
_LINE_INTERVAL_S = 2.0


class ProgressDisplay:
    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        columns = (
            TextColumn("{task.description:<11}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("{task.fields[note]}"),
        )
        self._bars = Progress(*columns, console=self._console, auto_refresh=False, redirect_stdout=False)
        self._rows = {name: self._bars.add_task(name, note="") for name in ("ingest", *_STAGES)}
        self._live = self._console.is_terminal and not self._console.is_dumb_terminal
        self._due = time.monotonic() + _BAR_INTERVAL_S
        self._last_line = ""

    def __enter__(self) -> Self:
        if self._live:
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bars.stop()

    def say(self, line: str) -> None:
        self._console.print(line)

    def update(self, read: Callable[[], Status], unfed: int = 0, *, now: bool = False) -> None:
        """Show the status, if it is time to. `unfed` files are still to be handed over."""
        if not now and time.monotonic() < self._due:
            return
        self._due = time.monotonic() + (_BAR_INTERVAL_S if self._live else _LINE_INTERVAL_S)
        status = read()
        done = {"ingest": status.images} | {node: max(status.images - status.backlog[node], 0) for node in _STAGES}
        if self._live:
            notes = {"matching": count(status.pairs_verified, "pair"), "mapping": summary(status)}
            for name, row in self._rows.items():
                self._bars.update(row, completed=done[name], total=status.images + unfed, note=notes.get(name, ""))
            self._bars.refresh()
            return
        stages = ", ".join(f"{done[node]} {word}" for node, word in _STAGES.items())
        line = f"{status.images} stored, {stages}; {status.registered} registered"
        if status.images and line != self._last_line:
            self._last_line = line
            self.say(line)
