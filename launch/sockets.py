"""The private temporary folder of a service's sockets and heartbeat files."""

import fcntl
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from covimap.protocol.folder import opened, try_lock
from covimap.protocol.heartbeat import Heartbeat
from covimap.protocol.space import NOTICE

_PREFIX = "covimap-run-"
_MAX_TEMP_PATH = 60  # bytes; a socket's whole path holds 107


class SocketFolder:
    """A folder that is locked while its supervisor lives, so that those of killed ones can be deleted."""

    def __init__(self) -> None:
        temp = tempfile.gettempdir()
        parent = Path(temp if temp.isascii() and len(temp) <= _MAX_TEMP_PATH else "/tmp")
        for other in parent.glob(f"{_PREFIX}*"):
            with suppress(OSError):
                _remove_if_abandoned(other)
        self.path = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent))
        self._descriptor = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)
            self.notice = Heartbeat.blank(self.path, NOTICE)
        except OSError:
            self.remove()
            raise

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        os.close(self._descriptor)


def _remove_if_abandoned(folder: Path) -> None:
    with opened(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW) as descriptor:
        has_notice = Heartbeat.path(folder, NOTICE).exists()  # which is made after locking
        if os.fstat(descriptor).st_uid == os.getuid() and has_notice and try_lock(descriptor):
            shutil.rmtree(folder)
