"""Copy a map as it was at one instant, while its service goes on."""

import fcntl
import glob
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import lmdb

from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.upkeep.checking import open_sound_store, original_problems
from covimap.protocol.errors import CovimapError, describe_system_error
from covimap.protocol.folder import MARKER, MapFolder, sync_folder
from covimap.protocol.tables import PIPELINE, QUEUE


def back_up(folder: MapFolder, out: Path) -> None:
    """Copy a map into a new or empty folder, which appears whole and synced, or not at all."""
    try:
        target = out.resolve()
        if target.is_relative_to(folder.path.resolve()):
            raise CovimapError(f"{out}: a backup cannot lie inside its map")
        if target.exists() and (not target.is_dir() or any(target.iterdir())):
            raise CovimapError(f"{out}: this exists already; name a new or empty folder")
        with _staging(target) as copy:
            _copy(folder, MapFolder(copy))
            for root, _, names in os.walk(copy):
                for path in (*(Path(root, name) for name in names), Path(root)):
                    sync_folder(path)
            copy.rename(target)
            sync_folder(target.parent)
    except (OSError, lmdb.Error) as error:
        cause = describe_system_error(error)
        raise CovimapError(f"{out}: cannot write the backup: {cause}") from None


@contextmanager
def _staging(target: Path) -> Iterator[Path]:
    """Yield a folder beside the target, after deleting those that killed backups have left."""
    prefix = f".{target.name[:50]}.partial-backup-"
    target.parent.mkdir(parents=True, exist_ok=True)
    for other in target.parent.glob(glob.escape(prefix) + "*/lock"):
        with suppress(OSError), other.open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(other.parent)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=target.parent) as work, Path(work, "lock").open("wb") as own:
        fcntl.flock(own, fcntl.LOCK_EX)
        Path(work, "map").mkdir()
        yield Path(work, "map")


def _copy(folder: MapFolder, copy: MapFolder) -> None:
    stores = {node: open_sound_store(folder.store(node)) for node in PIPELINE}
    with folder.keeping_files():  # a removal or a retirement meanwhile must not take what the rows name
        with StoredMap.open(folder) as stored:
            photos = list(stored.photos.values())
            unread = [str(number) for number, stream in stored.streams.items() if not stream.ended]
            held = [item.file_name for _, item in QUEUE.items(stored.ingest)]
            for node, store in stores.items():
                copy.store(node).mkdir()
                store.copy(stored.txn(node), copy.store(node))
        for photo in photos:
            if problem := next(original_problems(folder, [photo]), None):
                raise CovimapError(f"{problem}; put it back or remove it from the map, then back up again")
            _copy_file(folder.original(photo.digest), copy.original(photo.digest))
        for name in held:
            _copy_file(folder.waiting / name, copy.waiting / name)
        for name in unread:
            if (folder.uploads / name).exists():  # other streams are read from where they are
                _copy_file(folder.uploads / name, copy.uploads / name)
    _copy_file(folder.path / MARKER, copy.path / MARKER)


def _copy_file(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
