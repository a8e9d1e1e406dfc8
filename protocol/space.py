"""A full disk: how to recognise one, and the notice by which a service tells its clients."""

import errno
import os
import shutil
from pathlib import Path

import lmdb

from covimap.protocol.errors import DiskFullError, describe_system_error
from covimap.protocol.heartbeat import Heartbeat

NOTICE = "service"  # the name of the supervisor's own heartbeat file, whose message is the notice
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ROOM_BYTES = 16 << 20


def lacks_space(error: BaseException) -> bool:
    if isinstance(error, lmdb.Error):
        # It keeps only the text of the system's error, and reports a write that was cut short as EIO.
        return any(os.strerror(number) in str(error) for number in (*_FULL, errno.EIO))
    return isinstance(error, DiskFullError) or (isinstance(error, OSError) and error.errno in _FULL)


def has_room(folder: Path) -> bool:
    """Return whether the disk has enough free space to try again."""
    usage = shutil.disk_usage(folder)
    return usage.free >= min(_ROOM_BYTES, usage.total // 10)


def disk_full(folder: Path, error: Exception) -> DiskFullError:
    if isinstance(error, DiskFullError):
        return error
    cause = describe_system_error(error)
    state = f"a write failed ({cause})" if has_room(folder) else f"the disk is full ({os.strerror(errno.ENOSPC)})"
    return DiskFullError(f"{folder}: {state}; what was accepted is kept, and the map goes on once there is space")


def require_space(sockets: Path) -> None:
    """Raises DiskFullError while the service waits for space."""
    try:
        notice = Heartbeat.open(sockets, NOTICE).words
    except (OSError, ValueError):  # the service is starting or ending
        return
    if notice:
        raise DiskFullError(notice)
