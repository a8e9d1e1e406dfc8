"""The Linux-only calls that the store and the job loop make, each with a fallback for macOS."""

import ctypes
import errno
import fcntl
import os
import struct
import sys
from typing import IO

LINUX = sys.platform == "linux"

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_KEPT_BYTES, _REUSED_BYTES = 2**29, 2**23


def reuse_freed_memory() -> None:
    """Make glibc serve arrays of a few megabytes from its heap. Otherwise each comes as fresh pages from the kernel."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES)
        mallopt(_M_TRIM_THRESHOLD, 4 * _REUSED_BYTES)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory for the next job, since fresh pages cost a tenth of a job."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)


def return_freed_memory() -> None:
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def allocate(file: IO[bytes], size: int) -> None:
    """Give an empty file, open for appending, `size` bytes that are really on the disk."""
    if LINUX:
        try:
            return os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):  # not every file system has it
                raise
    file.write(bytes(size))
    file.flush()


def has_record_lock(file: IO[bytes]) -> bool:
    """Return whether another process holds an `fcntl` lock on the first byte. The file need not be writable."""
    fields = {"type": fcntl.F_WRLCK, "whence": os.SEEK_SET, "start": 0, "len": 1, "pid": 0}
    layout, order = ("hhqqi4x", list(fields)) if LINUX else ("qqihh", ["start", "len", "pid", "type", "whence"])
    answer = fcntl.fcntl(file, fcntl.F_GETLK, struct.pack(layout, *(fields[name] for name in order)))
    return bool(struct.unpack(layout, answer)[order.index("type")] != fcntl.F_UNLCK)
