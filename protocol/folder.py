"""A map's folder: its format version, its lock and its parts."""

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from covimap.protocol.errors import CovimapError, explaining
from covimap.protocol.store import open_writer
from covimap.protocol.tables import PIPELINE

FORMAT_VERSION = 1
MARKER = "covimap.json"
_LOCK = "lock"
_LOCK_PATIENCE_S = 1.5  # a probe by `status` holds the lock for an instant, and so do the nodes of a killed service


@contextmanager
def opened(path: str | Path, flags: int = os.O_RDONLY) -> Iterator[int]:
    """Yield a descriptor of a folder or a device. Any lock on it ends with the block."""
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def try_lock(descriptor: int, patience_s: float = 0.0) -> bool:
    """Take an exclusive lock. Return False if another still holds it after `patience_s`."""
    deadline = time.monotonic() + patience_s
    while True:
        with suppress(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.02)


def sync_folder(path: Path) -> None:
    with opened(path) as descriptor:
        os.fsync(descriptor)


def write_durably(path: Path, data: bytes) -> None:
    """Make `path` appear whole or not at all, and survive a power cut."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)


@dataclass(frozen=True)
class MapFolder:
    path: Path

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "MapFolder":
        """Open an existing map. Raise CovimapError unless this version reads its format."""
        folder = Path(path)
        try:
            version = int(json.loads((folder / MARKER).read_bytes())["format"])
        except (FileNotFoundError, NotADirectoryError):
            cause = "not a covimap map" if folder.exists() else "no such map"
            raise CovimapError(f"{folder}: {cause}; `covimap run` or `covimap launch` makes one") from None
        except (OSError, ValueError, LookupError, TypeError, OverflowError, RecursionError) as error:
            raise CovimapError(f"{folder / MARKER}: cannot read the map's format version: {error}") from None
        if version > FORMAT_VERSION:
            raise CovimapError(
                f"{folder}: the map has format {version}, newer than this covimap's {FORMAT_VERSION}; upgrade covimap"
            )
        return cls(folder)

    def store(self, node: str) -> Path:
        return self.path / node

    @property
    def originals(self) -> Path:
        return self.path / "originals"

    def original(self, digest: str) -> Path:
        return self.originals / digest[:2] / digest

    @property
    def uploads(self) -> Path:
        """Uploaded videos, each named by its stream's number, until they have been read to the end."""
        return self.path / "uploads"

    @property
    def waiting(self) -> Path:
        """The files of uploads that await approval."""
        return self.path / "waiting"

    def bytes_in_use(self) -> int:
        total = 0
        for root, _, names in os.walk(self.path):
            for name in names:
                with suppress(OSError):  # a service has deleted it
                    total += 512 * Path(root, name).lstat().st_blocks
        return total

    @property
    def scratch(self) -> Path:
        """The gateway's files in transit. Nothing here outlives a request."""
        return self.path / "scratch"

    @property
    def verdict(self) -> Path:
        """The file that caches the map's last verdict."""
        return self.path / "verdict"

    @contextmanager
    def keeping_files(self) -> Iterator[None]:
        """Keep ingest from deleting any original or upload during this block."""
        with opened(self.path) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_SH)
            yield

    @contextmanager
    def deleting_files(self) -> Iterator[None]:
        """Lock the stored files for deletion. Raise BlockingIOError while someone is in `keeping_files`."""
        with opened(self.path) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield

    def sockets(self) -> Path | None:
        """Return the folder of the running service's sockets, or None if none runs."""
        try:
            with (self.path / _LOCK).open("rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except BlockingIOError:
                    return Path(os.fsdecode(text)) if (text := file.read()).strip() else None
        except FileNotFoundError:
            pass
        return None


class MapLock:
    """The right to write a map, which is created if need be.

    Every process of the service inherits the descriptor, so the kernel frees the lock when the last of them ends.
    """

    def __init__(self, path: Path) -> None:
        with explaining(f"{path}: cannot write the map"), ExitStack() as undo:
            self._check_place(path)
            path.mkdir(parents=True, exist_ok=True)
            self.descriptor = os.open(path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            undo.callback(self.release)
            if not try_lock(self.descriptor, _LOCK_PATIENCE_S):
                raise CovimapError(
                    f"{path}: the map is in use by another covimap; add to it with `covimap feed`, or stop that one"
                )
            with suppress(OSError):  # a full disk is reported by whatever needs the space
                self._say(b"\n")  # or clients would be sent to the last service's sockets
            self.folder = self._create(path)
            undo.pop_all()

    @staticmethod
    def _check_place(path: Path) -> None:
        if (path / MARKER).exists():
            MapFolder.open(path)
        elif path.exists() and not path.is_dir():
            raise CovimapError(f"{path}: this is a file, and a map is a folder")
        elif path.exists():
            unfinished = {_LOCK, MARKER + ".partial", *PIPELINE}
            if any(entry.name not in unfinished and not entry.name.startswith(".") for entry in path.iterdir()):
                raise CovimapError(f"{path}: the folder holds other files and is not a map; name a new or empty one")

    @staticmethod
    def _create(path: Path) -> MapFolder:
        if not (path / MARKER).exists():
            for node in PIPELINE:
                open_writer(path / node).close()
                sync_folder(path / node)
            write_durably(path / MARKER, json.dumps({"format": FORMAT_VERSION}).encode() + b"\n")
        return MapFolder.open(path)

    def announce(self, sockets: Path) -> None:
        """Tell clients where the sockets are."""
        self._say(os.fsencode(sockets))

    def _say(self, text: bytes) -> None:
        # In this order the file keeps its block, which a full disk might not give back.
        os.ftruncate(self.descriptor, os.pwrite(self.descriptor, text, 0))

    def release(self) -> None:
        os.close(self.descriptor)
