"""Find the photos and videos that a path or URL stands for, and the names that they get in the map."""

import os
import re
import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MARKER

EXPORT_MARKER = ".covimap-export"
_CLUTTER_NAMES = frozenset({"thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "icon\r"})
_SIDECARS = re.compile(r"\.(aae|csv|dop|gpx|ini|json|log|lr[fv]|md|mrk|pp3|srt|thm|toml|txt|xm[lp]|ya?ml)", re.I)
_PHOTO_MARKS = (b"\xff\xd8\xff", b"\x89PNG", b"II*", b"MM\0*", b"BM")
_PHOTO_BRANDS = (b"hei", b"hev", b"mif", b"msf", b"avif", b"avis", b"crx")
_VIDEO_MARKS = (b"\x1a\x45\xdf\xa3", b"RIFF", b"FLV", b"OggS", b"ID3", b"fLaC", b"\0\0\x01\xba", b"\x30\x26\xb2\x75")
_VIDEO_SUFFIXES = re.compile(r"\.(3gp|aac|avi|h264|hevc|m2ts|m4v|mkv|mov|mp[34g]|mts|mxf|ts|webm)$", re.I)

Kind = Literal["photo", "file", "sequence", "url", "device"]


@dataclass(frozen=True)
class Source:
    """Something to feed. `problem` says why it cannot be, where listing has shown that already."""

    location: str = field(repr=False)  # a URL may hold a password
    name: str
    kind: Kind = "photo"
    problem: str = ""


def find_sources(locations: Iterable[str | os.PathLike[str]], *, sequence: bool = False) -> list[Source]:
    """Folders are listed in natural order, or are each a `sequence`. A missing path or an empty folder is an error."""
    sources = []
    for location in map(str, locations):
        if is_url(location):
            sources.append(
                Source(location, re.sub(r"[:/]+", "_", redact(location).partition("://")[2]).strip("_"), "url")
            )
            continue
        path = Path(location)
        try:
            mode = path.stat().st_mode
        except OSError as error:
            raise CovimapError(f"{path}: {str(error.strerror).lower()}") from None
        if stat.S_ISCHR(mode):
            sources.append(Source(location, path.name, "device"))
            continue
        found = list(_walk(path, "", set())) if path.is_dir() else [file_source(path, path.name)]
        if not found:
            raise CovimapError(f"{path}: the folder holds no images")
        sources += [Source(location, path.resolve().name, "sequence")] if sequence and path.is_dir() else found
    return sources


def is_url(location: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+]+://", location))


def redact(url: str) -> str:
    """A URL without its user, password and query. It errs towards hiding: a password may hold any character."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://" + re.split(r"[?#;&]|[^/]*=", rest.rpartition("@")[2])[0]


def frame_name(stream: str, index: int) -> str:
    return f"{stream}/{index:06d}.jpg"


def is_video(start: bytes, name: str) -> bool:
    """By a file's first 16 bytes, else by its extension. Sound counts too, so that the video reader can say so."""
    if start.startswith(_PHOTO_MARKS) or start[8:12] == b"WEBP":
        return False
    if start[4:8] == b"ftyp":
        return not start[8:12].startswith(_PHOTO_BRANDS)
    return start.startswith(_VIDEO_MARKS) or bool(_VIDEO_SUFFIXES.search(name))


def file_source(path: Path, name: str) -> Source:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            return Source(str(path), name, problem="not a regular file")
        with path.open("rb") as file:
            return Source(str(path), name, "file" if is_video(file.read(16), name) else "photo")
    except OSError as error:
        return Source(str(path), name, problem=f"cannot be read: {error.strerror}")


def _natural(path: Path) -> list[tuple[int, str]]:
    return [(int(digits or -1), text) for digits, text in re.findall(r"([0-9]+)|([^0-9]+)", path.name)]


def _walk(folder: Path, prefix: str, visited: set[Path]) -> Iterator[Source]:
    if folder.resolve() in visited:
        return
    visited.add(folder.resolve())
    try:
        entries = sorted(sorted(folder.iterdir()), key=_natural)
    except OSError as error:
        yield Source(str(folder), prefix or folder.name, problem=f"cannot list the folder: {error.strerror}")
        return
    if prefix and any(entry.name in (MARKER, EXPORT_MARKER) for entry in entries):
        return
    for entry in entries:
        if entry.name.startswith(".") or entry.name.lower() in _CLUTTER_NAMES:
            continue
        if os.path.isdir(entry):  # noqa: PTH112  (unlike Path.is_dir, it never raises)
            yield from _walk(entry, f"{prefix}{entry.name}/", visited)
        elif not _SIDECARS.fullmatch(entry.suffix):
            yield file_source(entry, prefix + entry.name)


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
