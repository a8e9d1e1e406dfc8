"""The Linux-only calls that supervise processes and watch files, each with a fallback for macOS."""

import ctypes
import fcntl
import math
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from covimap.protocol import system

_PR_SET_CHILD_SUBREAPER = 36
_TOOL_TIMEOUT_S = 10.0


def _output(*command: str) -> str:
    """Return a command's output, or nothing if the tool is missing or stuck."""
    with suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TOOL_TIMEOUT_S)
        return os.fsdecode(done.stdout)
    return ""


@contextmanager
def adopting_orphans() -> Iterator[None]:
    """Adopt any descendant that loses its parent during this block. Outside Linux it goes to init."""
    if system.LINUX:
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    try:
        yield
    finally:
        if system.LINUX:
            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 0)


def set_title(title: str) -> None:
    """Set the command line that `ps` shows, as far as it fits in the old one. Only Linux allows that."""
    with suppress(OSError, ValueError):
        start, end = map(int, Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[45:47])
        if 0 < start < end - 2:
            # A last byte that is not zero tells the kernel to show the text up to the first that is.
            ctypes.memmove(start, (title.encode()[: end - start - 2] + b"\0").ljust(end - start), end - start)


class Usage(NamedTuple):
    """A process's processor time. An `active` one runs, or waits for the processor or the disk."""

    active: bool
    processor_s: float


def process_usage(pid: int) -> Usage | None:
    """Return a process's usage, or None if it has ended. The fallback's answer is up to a second old."""
    if not system.LINUX:
        return _usage_by_ps(int(time.monotonic())).get(pid)
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        return Usage(fields[0] in b"RD", (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"))
    except (OSError, IndexError):
        return None


@lru_cache(maxsize=1)
def _usage_by_ps(_second: int) -> dict[int, Usage]:
    listing = _output("ps", "-A", "-o", "pid=", "-o", "state=", "-o", "time=")
    found = {}
    for pid, state, days, clock in re.findall(r"^ *(\d+) +(\S)\S* +(?:(\d+)-)?([\d:.]+) *$", listing, re.M):
        seconds = sum(float(part) * 60**place for place, part in enumerate(reversed(clock.split(":"))))
        found[int(pid)] = Usage(state in "RDU", 86_400 * int(days or 0) + seconds)
    return found


def waits_for_flock(pid: int) -> bool:
    with suppress(OSError):
        return system.LINUX and bool(re.search(rf"-> FLOCK +\w+ +\w+ +{pid} ", Path("/proc/locks").read_text()))
    return False


def usable_cores(root: Path = Path("/")) -> int:
    """Return how many cores the process may run on, or fewer if its container has a quota."""
    if not system.LINUX:
        return os.cpu_count() or 1
    quotas = (_quota(folder) for folder in _cgroups(root))
    return min([len(os.sched_getaffinity(0)), *(math.ceil(quota) for quota in quotas if quota > 0)])


def _cgroups(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's control group and of those above it, in versions 1 and 2."""
    try:
        groups, mounts = (os.fsdecode((root / "proc/self" / name).read_bytes()) for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    paths = {
        "cgroup" if controllers else "cgroup2": Path(path)
        for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", groups, re.M)
        if not controllers or "cpu" in controllers.split(",")
    }
    for top, point, kind in re.findall(r"^(?:\S+ ){3}(\S+) /(\S*) .* - (cgroup2?) ", mounts, re.M):
        if kind in paths:
            # mountinfo writes a space or a backslash in octal.
            top, point = (re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), text) for text in (top, point))
            below = paths[kind].relative_to(top) if paths[kind].is_relative_to(top) else Path()
            yield from (root / point / group for group in (below, *below.parents))


def _quota(group: Path) -> float:
    """Return a control group's quota in cores. It is not positive if there is none."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError, ZeroDivisionError):  # version 2 writes "max" for none, and version 1 "-1"
            quota, period = " ".join((group / name).read_text() for name in names).split()
            return int(quota) / int(period)
    return 0.0


def is_open_for_writing(path: str) -> bool:
    """Return whether a process is writing a file. Linux refuses a read lease on such a file, if we own it."""
    if not system.LINUX:
        return bool(re.search(r"^a[wu]$", _output("lsof", "-F", "a", "--", path), re.M))
    try:
        with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # a writer's arrival would otherwise end this process
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
