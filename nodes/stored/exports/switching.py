"""Replace several files of a folder at one instant, and leave the folder and its other files where they are.

Each file first becomes a symbolic link that leads through `current` to a hard link of itself in `old`. Turning
`current` to `new` then changes them all, after which each link gives way to the file behind it. No other step changes
what a reader finds, so a kill may come between any two.
"""

import os
import shutil
from collections.abc import Collection, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath

from covimap.protocol.folder import sync_folder

_SWITCH = ".covimap-switch"
_OPENED_FIRST = ("sparse", "transforms.json", "points.ply")  # by a reader


def files_below(folder: Path) -> set[str]:
    return {Path(root, name).relative_to(folder).as_posix() for root, _, names in os.walk(folder) for name in names}


def switch(out: Path, leaving: Collection[str], staging: Path) -> None:
    """Replace the `leaving` files of `out` by those of `staging`. After an OSError, `out` is as before.

    The caller holds the lock of `out`, and has called `settle`.
    """
    arriving, work = files_below(staging), out / _SWITCH
    if len(arriving) == 1 and set(leaving) <= arriving:  # one rename does it
        (name,) = arriving
        _move(staging / name, out / name)
        return
    try:
        work.mkdir()
        shutil.move(staging, work / "new")
        try:
            _turn_links(out, leaving, arriving)
        except OSError:  # as on FAT, which has no links, or where a folder of `out` lies on another disk
            _resolve_links(out)
            _move_in_turn(out, leaving, arriving)
    finally:
        with suppress(OSError):  # the links show the right files, and the next export tries again
            settle(out)


def settle(out: Path) -> None:
    """Leave plain files where a switch, finished or killed, has left links."""
    if (work := out / _SWITCH).is_dir():
        _resolve_links(out)
        shutil.rmtree(work)


def _turn_links(out: Path, leaving: Collection[str], arriving: Collection[str]) -> None:
    work, names = out / _SWITCH, sorted({*leaving, *arriving})
    _link(work, work / "current", "old")
    for name in leaving:
        (work / "old" / name).parent.mkdir(parents=True, exist_ok=True)
        os.link(out / name, work / "old" / name)
    for name in names:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        _link(work, out / name, _way_through_current(out, name))
    _sync_parents(out, names)
    _link(work, work / "current", "new")


def _link(work: Path, path: Path, target: str) -> None:
    """Replace whatever file is at `path` by a symbolic link, atomically."""
    (work / "link").symlink_to(target)
    (work / "link").replace(path)


def _way_through_current(out: Path, name: str) -> str:
    """Return a link's target under `current`. It is relative, so that it outlasts a move of `out`."""
    return f"{os.path.relpath((out / _SWITCH).resolve(), (out / name).parent.resolve())}/current/{name}"


def _resolve_links(out: Path) -> None:
    work = out / _SWITCH
    names = {name for part in ("old", "new", "left") for name in files_below(work / part)}
    sync_folder(work)
    for name in names:
        path, shown = out / name, work / "current" / name
        if path.is_symlink() and str(path.readlink()) == _way_through_current(out, name):
            if os.path.lexists(shown):
                shown.replace(path)
            else:
                path.unlink()
    _prune(out, names)
    _sync_parents(out, names)


def _move_in_turn(out: Path, leaving: Collection[str], arriving: Collection[str]) -> None:
    """Move the files one by one, and undo that on an error. Even a kill never mixes old and new files."""
    work = out / _SWITCH

    def model_first(name: str) -> tuple[bool, str]:
        return name.partition("/")[0] not in _OPENED_FIRST, name

    with ExitStack() as undo:
        for name in sorted(leaving, key=model_first):
            _move(out / name, work / "left" / name)
            undo.callback(_move, work / "left" / name, out / name)
        _prune(out, leaving)
        undo.callback(_prune, out, arriving)
        for name in sorted(arriving, key=model_first, reverse=True):
            _move(work / "new" / name, out / name)
            undo.callback((out / name).unlink)
        undo.pop_all()


def _move(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(source, target)


def _parents(names: Iterable[str]) -> list[PurePosixPath]:
    """Return the folders that hold these files, each before the one above it."""
    return sorted({parent for name in names for parent in PurePosixPath(name).parents[:-1]}, reverse=True)


def _prune(out: Path, names: Iterable[str]) -> None:
    for folder in _parents(names):
        with suppress(OSError):
            (out / folder).rmdir()


def _sync_parents(out: Path, names: Iterable[str]) -> None:
    for folder in filter(Path.is_dir, [*(out / parent for parent in _parents(names)), out]):
        sync_folder(folder)
