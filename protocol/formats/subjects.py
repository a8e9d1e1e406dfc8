"""The photos and videos that a file of positions can speak of: those being fed, and those that the map holds."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from covimap.protocol import tables
from covimap.protocol.feeding.masks import MaskFinder
from covimap.protocol.feeding.sources import Source
from covimap.protocol.folder import MARKER, MapFolder
from covimap.protocol.formats.coordinates import Place
from covimap.protocol.formats.names import Fit, Names
from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.messages import Masking
from covimap.protocol.positions import shifts_in_use
from covimap.protocol.store import reading

_TAGS_READ = 24  # photos whose own positions a file is checked against
_LINES_NAMED = 5
_FRAME = re.compile(r"(?:(?P<video>.*)[/\\])?(?P<index>[0-9]{1,9})(?:\.(?:jpe?g|png))?", re.I)
_NO_MASKS = Masking()


@dataclass(frozen=True)
class Subject:
    """One that is being fed has its `source`. One that the map holds has its image's or its stream's `number`.

    `path` is its file, if there is one. `duration_s` is there for a sequence, and a stream that the map holds.
    """

    name: str
    video: bool = False
    path: Path | None = None
    source: Source | None = None
    number: int | None = None
    duration_s: float | None = None

    def tags(self) -> dict[int, Any]:
        """A photo's EXIF, or none if it cannot be read."""
        from PIL import ExifTags, Image

        if self.path is None or self.video:
            return {}
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            if self.name.lower().endswith((".heic", ".heif")):
                import pillow_heif

                pillow_heif.register_heif_opener()
            with Image.open(self.path) as image:
                main, directory = image.getexif(), ExifTags.IFD
                return {**main, **main.get_ifd(directory.Exif), directory.GPSInfo: main.get_ifd(directory.GPSInfo)}
        return {}


class Subjects:
    """A name means what is being fed rather than what the map holds: cameras number their files alike.

    `datum_shifts` names those that the map's control and positions came by, which a new file must keep to.
    """

    def __init__(
        self, sources: Iterable[Source], map_folder: Path | None = None, masking: Masking = _NO_MASKS, fps: float = 30.0
    ) -> None:
        self.fed: list[Subject] = []
        files = []
        for source in dict.fromkeys(source for source in sources if not source.problem):
            path = None if source.kind in ("url", "device") else Path(source.location)
            frames = MaskFinder(masking).frames(source) if source.kind == "sequence" else []
            subject = Subject(source.name, source.kind != "photo", path, source, duration_s=len(frames) / fps or None)
            self.fed.append(subject)
            files += [(f"{source.name}/{file.name}", "", (subject, index)) for index, file in enumerate(frames)]
        self._sequence_files = Names(files)
        self.held, self.datum_shifts = _held(map_folder)
        self._videos = [s for s in self.fed if s.video] or [s for s in self.held if s.video]
        self._names = {
            video: [_names(subject for subject in group if subject.video == video) for group in (self.fed, self.held)]
            for video in (False, True)
        }

    def videos(self) -> list[Subject]:
        return self._videos

    def find(self, typed: str, *, video: bool = False) -> tuple[Subject, Fit] | None:
        """Raises ValueError with the cause if the name may mean several."""
        return next(filter(None, (names.find(typed) for names in self._names[video])), None)

    def find_frame(self, typed: str) -> tuple[Subject, int] | None:
        """A video and an index, by the name that the map gives the frame. The number is enough if there is one video.

        The frames of a sequence that is being fed go by their files' names, which may be numbered from 1.
        """
        if file := self._sequence_files.find(typed):
            return file[0]
        if not (parts := _FRAME.fullmatch(typed)):
            return None
        found = self.find(parts["video"], video=True) if parts["video"] else None
        videos = [found[0]] if found else [] if parts["video"] else self.videos()
        if len(videos) > 1:
            raise ValueError(f"{quoted(typed)} may be a frame of any video; write it as {videos[0].name}/{typed}")
        if not videos or (videos[0].source and videos[0].source.kind == "sequence"):
            return None
        return videos[0], int(parts["index"])


def _names(subjects: Iterable[Subject]) -> Names[Subject]:
    return Names((s.name, str(s.path.absolute()) if s.source and s.path else "", s) for s in subjects)


def _held(path: Path | None) -> tuple[list[Subject], list[str]]:
    """Return the photos and videos of the map, if there is one yet, and its datum shifts."""
    folder = MapFolder.open(path) if path and (path / MARKER).exists() else None
    if folder is None or not (folder.store("ingest") / "data.mdb").exists():
        return [], []
    with reading(folder.store("ingest")) as txn:
        photos, streams, control = tables.PHOTOS.by_id(txn), tables.STREAMS.by_id(txn), tables.CONTROL.get(txn)
    subjects = [
        *(Subject(p.name, path=folder.original(p.digest), number=i) for i, p in photos.items() if p.frame is None),
        *(Subject(s.name, True, number=n, duration_s=s.next_time) for n, s in streams.items()),
    ]
    return subjects, shifts_in_use(control.datum_shift if control else "", (p.fix.datum_shift for p in photos.values()))


def own_positions(photos: Mapping[int, Subject]) -> dict[int, Place]:
    """What EXIF says of a few of them, from all over the file."""
    from covimap.protocol.formats import exif

    lines = list(photos)[:: len(photos) // _TAGS_READ + 1]
    return {line: place for line in lines if (place := exif.position(photos[line].tags()))}


def report_unmatched(file: TextFile, names: Mapping[int, str], matched: bool, note: Callable[[str], None]) -> None:
    """`names` are by line. Lists often cover more than is fed, so they are an error only if nothing `matched`."""
    lines = sorted(names)
    if lines and not matched:
        raise file.error(f"{quoted(names[lines[0]])} matches no photo or frame, and nor does any other name", lines[0])
    for line in lines[:_LINES_NAMED]:
        note(file.say(f"{quoted(names[line])} matches no photo or frame, so the line is not used", line))
    if more := lines[_LINES_NAMED:]:
        note(file.say(f"{len(more)} more names match nothing, up to line {more[-1]}"))
