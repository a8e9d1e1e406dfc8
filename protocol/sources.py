"""Find the files that a path stands for, and the names that they get in the map."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MARKER

EXPORT_MARKER = ".covimap-export"
_CLUTTER_NAMES = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "icon\r"})
_SIDECARS = frozenset(".aae .csv .dop .gpx .ini .json .log .md .mrk .pp3 .srt .thm .toml .txt .xml .xmp .yaml".split())


@dataclass(frozen=True)
class Source:
    """A file to feed. `problem` says why it cannot be, where listing has shown that already."""

    path: Path
    name: str
    problem: str = ""


def find_sources(paths: Iterable[str | os.PathLike[str]]) -> list[Source]:
    """The files of `paths`, folders in natural order. A missing path or an empty folder is an error."""
    sources = []
    for path in map(Path, paths):
        try:
            path.stat()
        except OSError as error:
            raise CovimapError(f"{path}: {str(error.strerror).lower()}") from None
        found = list(_walk(path, "", set())) if path.is_dir() else [Source(path, path.name)]
        if not found:
            raise CovimapError(f"{path}: the folder holds no images")
        sources += found
    return sources


def _natural(path: Path) -> list[tuple[int, str]]:
    return [(int(digits or -1), text) for digits, text in re.findall(r"([0-9]+)|([^0-9]+)", path.name)]


def _walk(folder: Path, prefix: str, visited: set[Path]) -> Iterator[Source]:
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    try:
        entries = sorted(sorted(folder.iterdir()), key=_natural)
    except OSError as error:
        yield Source(folder, prefix or folder.name, f"cannot list the folder: {error.strerror}")
        return
    if prefix and any(entry.name in (MARKER, EXPORT_MARKER) for entry in entries):
        return
    for entry in entries:
        if entry.name.startswith(".") or entry.name.lower() in _CLUTTER_NAMES:
            continue
        if os.path.isdir(entry):  # noqa: PTH112  (unlike Path.is_dir, it never raises)
            yield from _walk(entry, f"{prefix}{entry.name}/", visited)
        elif entry.suffix.lower() not in _SIDECARS:
            yield Source(entry, prefix + entry.name)


def safe_name(name: str) -> str:
    """`name` as a relative path of printable UTF-8 that stays inside any folder that it is joined to."""
    text = name.encode(errors="surrogateescape" if _from_disk(name) else "replace").decode(errors="backslashreplace")
    text = re.sub(r"\\x([0-9a-f]{2})", lambda escape: "%" + escape[1].upper(), text)
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\\]", "_", text)
    parts = [_shortened(part) for part in text.split("/") if part.strip(". ")]
    return "/".join(parts[-16:]) or "image"


def _from_disk(name: str) -> bool:
    return not re.search(r"[\ud800-\udc7f\udd00-\udfff]", name)


def _shortened(part: str, limit: int = 200) -> str:
    """Its end is kept, which holds the number and the extension."""
    return part.encode()[-limit:].decode(errors="ignore")
