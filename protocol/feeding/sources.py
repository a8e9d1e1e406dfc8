"""Find the photos and videos that a path or URL stands for."""

import os
import re
import stat
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MARKER
from covimap.protocol.manifest import EXPORT_MARKER, read_manifest
from covimap.protocol.tables import PIPELINE

_CLUTTER = re.compile(
    r"\..*|(eh)?thumbs\.db|desktop\.ini|__macosx|@eadir|icon\r|\$recycle\.bin|system volume information|lost\+found",
    re.I | re.S,
)
_SIDECAR = re.compile(
    r"(\.(aae|bin|csv|dop|gpx|ini|jgw|json|kml|log|lr[fv]|md5?|mrk|nav|obs|on1|pgw|ply|pp3|prj|srt|tfw|thm|toml|txt"
    r"|xm[lp]|ya?ml)|:zone\.identifier)$",
    re.I,
)
_MASK_FOLDER = re.compile(r"masks?(_[0-9]+)?", re.I)  # nerfstudio numbers its reduced copies
_LIVE_PHOTO_KEY = b"com.apple.quicktime.content.identifier"
_LIVE_PHOTO_REACH = 1 << 16  # from either end of the clip, where its metadata lies
_PHOTO_MARKS = (b"\xff\xd8\xff", b"\x89PNG", b"II*", b"MM\0*", b"BM")
_PHOTO_BRANDS = (b"hei", b"hev", b"mif", b"msf", b"avif", b"avis", b"crx")
_VIDEO_MARKS = (b"\x1a\x45\xdf\xa3", b"RIFF", b"FLV", b"OggS", b"ID3", b"fLaC", b"\0\0\x01\xba", b"\x30\x26\xb2\x75")
_BAGS = (".bag", ".mcap", ".db3")
_OLD_QUICKTIME = (b"moov", b"mdat", b"wide")
_VIDEO_SUFFIXES = re.compile(r"\.(3gp|aac|avi|h264|hevc|m2ts|m4v|mkv|mov|mp[34g]|mts|mxf|ts|webm)$", re.I)

Kind = Literal["photo", "file", "sequence", "url", "device", "bag", "pipe", "pushed"]


@dataclass(frozen=True)
class Source:
    """Something to feed. `problem` says why it cannot be, where listing has shown that already."""

    location: str = field(repr=False)  # a URL may hold a password
    name: str
    kind: Kind = "photo"
    problem: str = ""
    masks: tuple[str, ...] = ()  # paths
    topic: str = ""  # of a bag


def find_sources(locations: Iterable[str | os.PathLike[str]], *, sequence: bool = False) -> list[Source]:
    """List the sources. A folder gives its files in natural order, or one `sequence`. A missing or empty one raises."""
    return list_sources(locations, sequence=sequence)[0]


def list_sources(
    locations: Iterable[str | os.PathLike[str]], *, sequence: bool = False
) -> tuple[list[Source], list[Path]]:
    """Return what `find_sources` does, and the maps and mask folders that it skips. Masks named alone are fed."""
    sources: list[Source] = []
    passed_over: list[Path] = []
    named = list(map(str, locations))
    only_masks = all(is_mask_folder(Path(location).name) for location in named)
    for location in named:
        if is_url(location):
            name = re.sub(r"[:/]+", "_", redact(location).partition("://")[2]).strip("_")
            sources.append(Source(location, name, "url"))
            continue
        if location == "-":
            sources.append(Source("/dev/stdin", "stdin", "pipe"))
            continue
        path = Path(location)
        try:
            mode = path.stat().st_mode
        except OSError as error:
            raise CovimapError(f"{path}: {str(error.strerror).lower()}") from None
        if stat.S_ISCHR(mode):
            sources.append(Source(location, path.name, "device"))
            continue
        refuse_map(path)
        if _is_bag_folder(path):
            sources.append(Source(location, path.resolve().name, "bag"))
            continue
        if path.is_dir() and is_mask_folder(path.name) and not only_masks:
            passed_over.append(path)
            continue
        before = len(passed_over)
        found = list(_walk(path, passed_over)) if path.is_dir() else [file_source(path, path.name)]
        if not found:
            last = passed_over[before:][-1:]
            but = "".join(f", except in {p}, which is {'a map' if is_map(p) else 'taken for masks'}" for p in last)
            raise CovimapError(f"{path}: the folder holds no images{but}")
        sources += [Source(location, path.resolve().name, "sequence")] if sequence and path.is_dir() else found
    return sources, passed_over


def _is_bag_folder(path: Path) -> bool:
    return os.path.lexists(path / "metadata.yaml") and any(file.suffix in _BAGS for file in path.iterdir())


def is_map(folder: Path) -> bool:
    return all(os.path.lexists(folder / part) for part in (MARKER, PIPELINE[0]))


def refuse_map(path: Path) -> None:
    """Raise CovimapError for a map or one of its databases, as `a.map/*` names them. Its originals may be fed."""
    folder = path.parent if path.name in (MARKER, *PIPELINE) and is_map(path.parent) else path
    if is_map(folder):
        raise CovimapError(
            f"{folder}: this is a map, which keeps its photos without their names, masks and given positions; "
            f"feed the photos that it was made from, or the `images` of `covimap export OUT --map {folder}`"
        )


def is_mask_folder(name: str) -> bool:
    return bool(_MASK_FOLDER.fullmatch(name))


def files_below(folder: Path) -> dict[str, Path]:
    """Return the files by relative name. Clutter is skipped as among photos, but folders of masks are not."""
    return {source.name: Path(source.location) for source in _walk(folder, None)}


def is_url(location: str) -> bool:
    return bool(re.match(r"[A-Za-z][A-Za-z0-9+]+://", location))


def redact(url: str) -> str:
    """Return a URL without its user, password and query. It errs towards hiding: a password may hold any character."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://" + re.split(r"[?#;&]|[^/]*=", rest.rpartition("@")[2])[0]


def is_video(start: bytes, name: str) -> bool:
    """Tell a video by its first 16 bytes, else by its extension. Sound counts too, so that the reader can say so."""
    if start.startswith(_PHOTO_MARKS) or start[8:12] == b"WEBP":
        return False
    if start[4:8] == b"ftyp":
        return not start[8:12].startswith(_PHOTO_BRANDS)
    return start.startswith(_VIDEO_MARKS) or start[4:8] in _OLD_QUICKTIME or bool(_VIDEO_SUFFIXES.search(name))


def file_source(path: Path, name: str) -> Source:
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            return Source(str(path), name, problem="not a regular file")
        if path.suffix in _BAGS:
            return Source(str(path), name, "bag")
        with path.open("rb") as file:
            return Source(str(path), name, "file" if is_video(file.read(16), name) else "photo")
    except OSError as error:
        return Source(str(path), name, problem=f"cannot be read: {error.strerror}")


def natural_order(name: str) -> list[tuple[int, str]]:
    return [(int(digits or -1), text) for digits, text in re.findall(r"([0-9]+)|([^0-9]+)", name)]


def _walk(root: Path, skipped: list[Path] | None) -> Iterator[Source]:
    """Yield the files below `root`. Given a list, it skips folders of masks too, and adds them and the maps to it."""
    visited: set[Path] = set()
    passed_over: set[Path] = set()
    pending = [(root, "")]  # not by recursion, which a deep tree would exhaust
    while pending:
        path, name = pending.pop()
        if not os.path.isdir(path):  # noqa: PTH112  (unlike Path.is_dir, it never raises)
            if path not in passed_over and not _SIDECAR.search(name):
                yield file_source(path, name)
            continue
        if name and (is_map(path) or (skipped is not None and is_mask_folder(path.name))):
            if skipped is not None:
                skipped.append(path)
            continue
        real = path.resolve()
        leads_up = name and any(below.resolve().is_relative_to(real) for below in (root, path.parent))
        if real in visited or leads_up:
            continue
        visited.add(real)
        try:
            entries = {
                entry.name: entry
                for entry in sorted(sorted(path.iterdir()), key=lambda entry: natural_order(entry.name))
            }
        except OSError as error:
            yield Source(str(path), name or path.name, problem=f"cannot list the folder: {error.strerror}")
            continue
        manifest = read_manifest(path) if EXPORT_MARKER in entries else None
        if manifest and manifest.shared:
            passed_over |= {path / file for files in manifest.files.values() for file in files}
        elif name and manifest:
            continue
        passed_over |= _live_photo_clips(entries.values())
        kept = [entry for entry in entries.values() if not _CLUTTER.fullmatch(entry.name)]
        pending += [(entry, f"{name}/{entry.name}" if name else entry.name) for entry in reversed(kept)]


def _live_photo_clips(entries: Collection[Path]) -> set[Path]:
    """Return the short videos that an iPhone saves beside its photos, under the same stem."""
    stems = {entry.stem for entry in entries if entry.suffix.lower() in (".heic", ".jpg", ".jpeg")}
    clips = set()
    for entry in entries:
        with suppress(OSError):
            if entry.suffix.lower() in (".mov", ".mp4") and entry.stem in stems and entry.is_file():
                with entry.open("rb") as file:
                    start = file.read(_LIVE_PHOTO_REACH)
                    file.seek(max(0, entry.stat().st_size - _LIVE_PHOTO_REACH))
                    if _LIVE_PHOTO_KEY in start + file.read():
                        clips.add(entry)
    return clips
