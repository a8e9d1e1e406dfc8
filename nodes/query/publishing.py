"""Put an export in place whole, and touch no file that an export did not write."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import write_durably
from covimap.protocol.sources import EXPORT_MARKER

_PARTIAL = ".covimap-partial-"


@contextmanager
def publishing(out: Path, family: str) -> Iterator[Path]:
    """Yields an empty folder. Its files then replace those of the last export of this `family` in `out`."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=_PARTIAL, dir=out))
        try:
            yield staging
            _move_in(staging, out, family)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        cause = "this is a file, and the export is a folder" if out.is_file() else error.strerror
        raise CovimapError(f"{out}: cannot write the export: {cause}") from None


def publish_file(path: Path, write: Callable[[Path], None]) -> None:
    """Write one file that the user has named."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=_PARTIAL, dir=path.parent) as staging:
            write(Path(staging, "file"))
            Path(staging, "file").replace(path)
    except OSError as error:
        raise CovimapError(f"{path}: cannot write the export: {error.strerror}") from None


def _files(folder: Path) -> set[str]:
    return {Path(root, name).relative_to(folder).as_posix() for root, _, names in os.walk(folder) for name in names}


def _move_in(staging: Path, out: Path, family: str) -> None:
    marker, new = out / EXPORT_MARKER, _files(staging)
    try:
        written = {name: set(files) for name, files in json.loads(marker.read_bytes()).items()}
    except (FileNotFoundError, ValueError, AttributeError, TypeError):
        written = {}
    ours = written.get(family, set())
    for name in sorted(new - ours):
        if os.path.lexists(out / name):
            if not _same(out / name, staging / name):
                raise CovimapError(f"{out / name}: not written by covimap, so it is kept; export to another folder")
            new.remove(name)
            (staging / name).unlink()

    def record(files: set[str]) -> None:
        written[family] = files
        write_durably(marker, json.dumps({name: sorted(names) for name, names in written.items()}).encode())

    record(ours | new)
    for entry in sorted(staging.iterdir()):
        _replace(entry, out, ours, staging)
    for name in ours - new:
        if (out / name).resolve().is_relative_to(out.resolve()):
            (out / name).unlink(missing_ok=True)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):
                    (out / parent).rmdir()
    record(new)


def _same(first: Path, second: Path) -> bool:
    return first.is_file() and first.read_bytes() == second.read_bytes()


def _replace(entry: Path, out: Path, ours: set[str], staging: Path) -> None:
    """A folder that holds only our files is swapped as a whole, so that no reader finds parts of two exports in it."""
    name = entry.relative_to(staging).as_posix()
    target = out / name
    if entry.is_dir() and target.is_dir():
        if target.is_symlink() or not {f"{name}/{file}" for file in _files(target)} <= ours:
            for child in sorted(entry.iterdir()):
                _replace(child, out, ours, staging)
            return
        target.replace(tempfile.mkdtemp(dir=staging))
    shutil.move(entry, target)
