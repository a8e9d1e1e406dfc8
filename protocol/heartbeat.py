"""A process's heartbeat: a small shared file that shows that its loop is running, and what it is doing.

Outside a service heartbeats go nowhere, like a log without a handler.
"""

import mmap
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, get_args

Activity = Literal[
    "idle", "decoding", "upload", "adjustment", "loop", "merge", "codebook", "export", "rematching", "settling"
]

_BEATS = struct.Struct("Q")
_PLACES: dict[Activity, int] = {activity: _BEATS.size + n for n, activity in enumerate(get_args(Activity))}
_WORDS_AT = 64
_SIZE = 4096


class Heartbeat:
    """A heartbeat file. It is allocated when it is made, so that a process can still report a full disk."""

    def __init__(self, memory: mmap.mmap) -> None:
        self.memory = memory

    @staticmethod
    def path(sockets: Path, name: str) -> Path:
        return sockets / f"{name}.heartbeat"

    @classmethod
    def open(cls, sockets: Path, name: str) -> "Heartbeat":
        with cls.path(sockets, name).open("r+b") as file:
            return cls(mmap.mmap(file.fileno(), _SIZE))

    @classmethod
    def blank(cls, sockets: Path, name: str) -> "Heartbeat":
        with os.fdopen(os.open(cls.path(sockets, name), os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            file.write(bytes(_SIZE))
        return cls.open(sockets, name)

    @property
    def beats(self) -> int:
        return _BEATS.unpack_from(self.memory)[0]

    @property
    def activities(self) -> set[Activity]:
        return {activity for activity, place in _PLACES.items() if self.memory[place]}

    @property
    def words(self) -> str:
        """The message that says why the process cannot go on. Empty while it can."""
        return os.fsdecode(self.memory[_WORDS_AT:].partition(b"\0")[0])

    def say(self, words: str) -> None:
        self.memory[_WORDS_AT:] = os.fsencode(words)[: _SIZE - _WORDS_AT].ljust(_SIZE - _WORDS_AT, b"\0")


_own = Heartbeat(mmap.mmap(-1, _SIZE))
_depths = dict.fromkeys(_PLACES, 0)


def attach(sockets: Path, name: str) -> Heartbeat:
    """Write this process's heartbeats and activities to its file from now on."""
    global _own
    _own = Heartbeat.open(sockets, name)
    return _own


def beat() -> None:
    _BEATS.pack_into(_own.memory, 0, _own.beats + 1)


def mark(activity: Activity, on: bool) -> None:
    _own.memory[_PLACES[activity]] = on


@contextmanager
def doing(activity: Activity) -> Iterator[None]:
    _depths[activity] += 1
    mark(activity, True)
    try:
        yield
    finally:
        _depths[activity] -= 1
        mark(activity, _depths[activity] > 0)
