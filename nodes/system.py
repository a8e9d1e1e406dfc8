"""The calls that a process makes on itself. Those that only Linux has come with a fallback for macOS."""

import ctypes
import fcntl
import gc
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from covimap.protocol import system

_PR_SET_PDEATHSIG = 1
_LOCK_POLL_S = 0.05


def be_killed_with_parent() -> None:
    """Have Linux kill this process when its parent ends, even if it is stopped or holds the GIL.

    It misses a parent that is gone already, which `end_if_orphaned` sees. Other systems need `end_with_parent`.
    """
    if system.LINUX:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def end_if_orphaned() -> None:
    """End this process if its parent has closed standard input, even with data left unread there."""
    poller = select.poll()
    poller.register(0, select.POLLHUP)
    if any(events & select.POLLHUP for _, events in poller.poll(0)):
        os._exit(0)


def end_with_parent() -> None:
    """End this process when its parent ends, however that happens. The parent holds standard input open."""
    be_killed_with_parent()
    if select.select([0], [], [], 0)[0]:  # it has ended already, so the kernel will send no signal
        os._exit(0)

    def watch() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def make_thread_nicer(steps: int) -> None:
    """Lower this thread's priority. Outside Linux that would affect the whole process, so nothing is done."""
    if system.LINUX:
        os.nice(steps)


def wait_for_flock(file: IO[bytes], show_life: Callable[[], None]) -> None:
    """Take the exclusive lock. Where `waits_for_flock` cannot see that, `show_life` is called meanwhile."""
    while True:
        with suppress(BlockingIOError):
            return fcntl.flock(file, fcntl.LOCK_EX if system.LINUX else fcntl.LOCK_EX | fcntl.LOCK_NB)
        show_life()
        time.sleep(_LOCK_POLL_S)


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector while many objects are loaded, since it would go over them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
