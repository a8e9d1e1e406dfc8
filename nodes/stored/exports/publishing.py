"""Put an export in place whole, and touch no file that an export did not write."""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath

from covimap.nodes.stored.exports.switching import files_below, settle, switch
from covimap.protocol.errors import CovimapError, explaining
from covimap.protocol.folder import opened, sync_folder, try_lock
from covimap.protocol.manifest import Manifest, read_manifest, write_manifest

_PARTIAL = ".covimap-partial-"
_LOCK_PATIENCE_S = 30.0


def check_target(out: Path) -> None:
    """Raise CovimapError if `out` is a file, where the export needs a folder."""
    if os.path.lexists(out) and not os.path.isdir(out):  # noqa: PTH112  (never raises)
        raise CovimapError(f"{out}: cannot write the export: this is a file, and the export is a folder")


@contextmanager
def publishing(out: Path, family: str, named: str = "") -> Iterator[Path]:
    """Yields an empty folder. Its files then replace those of the last export of this `family` in `out`.

    A file that the user has `named` as the export is replaced whoever wrote it.
    """
    with explaining(f"{out / named}: cannot write the export"):
        check_target(out)
        (out if named else out.parent).mkdir(parents=True, exist_ok=True)
        with _workspace(out if out.is_dir() else out.parent) as work:
            (staging := work / "new").mkdir()
            yield staging
            digests = {name: _flushed_digest(staging / name) for name in files_below(staging)}
            if os.path.lexists(out) or not _create(staging, out, family, digests):
                with _locked(out):
                    _move_in(staging, out, family, digests, named)


@contextmanager
def _locked(folder: Path, patience_s: float = _LOCK_PATIENCE_S) -> Iterator[bool]:
    """Try to lock a folder, and yield whether that worked. Network file systems and users' scripts may prevent it."""
    held = False
    with ExitStack() as stack:
        with suppress(OSError):
            held = try_lock(stack.enter_context(opened(folder, os.O_RDONLY | os.O_DIRECTORY)), patience_s)
        yield held


@contextmanager
def _workspace(parent: Path) -> Iterator[Path]:
    """Yield a hidden, locked folder, after deleting the unlocked ones that killed exports have left."""
    with ExitStack() as stack:
        with _locked(parent):
            _sweep(parent)
            work = Path(tempfile.mkdtemp(prefix=_PARTIAL, dir=parent))
            stack.enter_context(_locked(work))
            stack.callback(shutil.rmtree, work, ignore_errors=True)
        yield work


def _sweep(parent: Path) -> None:
    for work in parent.glob(f"{_PARTIAL}*"):
        with _locked(work, patience_s=0) as abandoned:
            if abandoned:
                shutil.rmtree(work, ignore_errors=True)


def _digest(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _flushed_digest(path: Path) -> str:
    with path.open("rb") as file:
        os.fsync(file.fileno())  # some file systems report a full disk only now
    return _digest(path)


def _create(staging: Path, out: Path, family: str, digests: dict[str, str]) -> bool:
    """Make `out` in one step. Returns False if someone else has made it meanwhile."""
    write_manifest(staging, Manifest(files={family: {name: [digest] for name, digest in digests.items()}}))
    try:
        staging.rename(out)
    except OSError:
        if not out.is_dir():
            raise
        write_manifest(staging, Manifest())
        return False
    sync_folder(out.parent)
    return True


def _move_in(staging: Path, out: Path, family: str, digests: dict[str, str], named: str) -> None:
    settle(out)
    shared = bool(named) or any(not entry.name.startswith(".") for entry in out.iterdir())
    manifest = read_manifest(out) or Manifest(shared)
    listed = manifest.files.get(family, {})
    ours = {name: known for name, known in listed.items() if _is_ours(out, name, known)}
    new = {name: [digest] for name, digest in digests.items() if name != named}
    for name in sorted(new.keys() - ours.keys()):
        if _digest(out / name) == digests[name]:
            del new[name]
            (staging / name).unlink()
        elif obstacle := _obstacle(out, name, ours):
            raise CovimapError(
                f"{obstacle}: not written by covimap, or changed since, so it is kept; export to another folder"
            )

    manifest.files[family] = {name: ours.get(name, []) + new.get(name, []) for name in ours | new}
    write_manifest(out, manifest)
    switch(out, [*ours, *([named] if named and os.path.lexists(out / named) else [])], staging)
    manifest.files[family] = new
    with suppress(OSError):  # the export is in place, and the longer list describes it too
        write_manifest(out, manifest)
        sync_folder(out)


def _is_ours(out: Path, name: str, digests: list[str]) -> bool:
    inside = not name.startswith("/") and ".." not in name.split("/")
    return inside and not (out / name).is_symlink() and _digest(out / name) in filter(None, digests)


def _obstacle(out: Path, name: str, ours: Container[str]) -> Path | None:
    """Return the path that is in the way of this file or one of its folders, and that is not ours to remove."""
    folders = (out / parent for parent in PurePosixPath(name).parents[:-1] if str(parent) not in ours)
    blocked = (folder for folder in folders if os.path.lexists(folder) and not folder.is_dir())
    if (out / name).is_dir() and not (out / name).is_symlink():  # the last export's folder leaves with its files
        inside = files_below(out / name)
        return None if inside and all(f"{name}/{file}" in ours for file in inside) else out / name
    return out / name if os.path.lexists(out / name) else next(blocked, None)
