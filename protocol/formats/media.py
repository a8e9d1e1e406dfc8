"""The photos and videos that a file of positions can name: those being fed, and those that the map holds."""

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
from covimap.protocol.formats.coordinates import LatLonHeight
from covimap.protocol.formats.names import Names, NameScore
from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.messages import Masking
from covimap.protocol.positions import shifts_in_use
from covimap.protocol.store import reading

_TAGS_READ = 24  # photos whose own positions a file is checked against
_LINES_NAMED = 5
_FRAME = re.compile(r"(?:(?P<video>.*)[/\\])?(?P<index>[0-9]{1,9})(?:\.(?:jpe?g|png))?", re.I)
_NO_MASKS = Masking()


@dataclass(frozen=True)
class MediaItem:
    """A photo or video. One being fed has its `source`, and one in the map has its image's or stream's `number`.

    `path` is its file, if there is one. `duration_s` is there for a sequence, and a stream that the map holds.
    """

    name: str
    video: bool = False
    path: Path | None = None
    source: Source | None = None
    number: int | None = None
    duration_s: float | None = None

    def tags(self) -> dict[int, Any]:
        """Return a photo's EXIF tags, or none if they cannot be read."""
        from PIL.ExifTags import IFD

        def read(image: Any) -> dict[int, Any]:
            main = image.getexif()
            return {**main, **main.get_ifd(IFD.Exif), IFD.GPSInfo: main.get_ifd(IFD.GPSInfo)}

        return self._from_header(read) or {}

    def stored_size(self) -> tuple[int, int] | None:
        """Return a photo's width and height before any turn, or None if they cannot be read."""
        return self._from_header(lambda image: image.size)

    def _from_header(self, read: Callable[[Any], Any]) -> Any:
        from PIL import Image

        if self.path is not None and not self.video:
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                if self.name.lower().endswith((".heic", ".heif")):
                    import pillow_heif

                    pillow_heif.register_heif_opener()
                with Image.open(self.path) as image:
                    return read(image)
        return None


class MediaIndex:
    """Looks up names, first among what is being fed and then in the map, since cameras number their files alike.

    `datum_shifts` names those that the map's control and positions came by, which a new file must keep to.
    """

    def __init__(
        self, sources: Iterable[Source], map_folder: Path | None = None, masking: Masking = _NO_MASKS, fps: float = 30.0
    ) -> None:
        self.fed: list[MediaItem] = []
        files = []
        for source in dict.fromkeys(source for source in sources if not source.problem):
            path = None if source.kind in ("url", "device", "bag", "pipe") else Path(source.location)
            frames = MaskFinder(masking).frames(source) if source.kind == "sequence" else []
            item = MediaItem(source.name, source.kind != "photo", path, source, duration_s=len(frames) / fps or None)
            self.fed.append(item)
            files += [(f"{source.name}/{file.name}", "", (item, index)) for index, file in enumerate(frames)]
        self._sequence_files = Names(files)
        self.stored, self.datum_shifts = _read_stored(map_folder)
        self.videos = [s for s in self.fed if s.video] or [s for s in self.stored if s.video]
        self._names = {
            video: [_names(item for item in group if item.video == video) for group in (self.fed, self.stored)]
            for video in (False, True)
        }

    def find(self, typed: str, *, video: bool = False) -> tuple[MediaItem, NameScore] | None:
        """Return the photo or `video` that the name means. Raises ValueError with the cause if it may mean several."""
        return next(filter(None, (names.find(typed) for names in self._names[video])), None)

    def find_frame(self, typed: str) -> tuple[MediaItem, int] | None:
        """Return the video and the index of a frame, by its name in the map. With one video, the number is enough.

        The frames of a sequence that is being fed go by their files' names, which may be numbered from 1.
        """
        if file := self._sequence_files.find(typed):
            return file[0]
        if not (parts := _FRAME.fullmatch(typed)):
            return None
        videos = self.videos
        if parts["video"]:
            videos = [found[0]] if (found := self.find(parts["video"], video=True)) else []
        if len(videos) > 1:
            raise ValueError(f"{quoted(typed)} may be a frame of any video; write it as {videos[0].name}/{typed}")
        if not videos or (videos[0].source and videos[0].source.kind == "sequence"):
            return None
        return videos[0], int(parts["index"])


def _names(media: Iterable[MediaItem]) -> Names[MediaItem]:
    return Names((s.name, str(s.path.absolute()) if s.source and s.path else "", s) for s in media)


def _read_stored(path: Path | None) -> tuple[list[MediaItem], list[str]]:
    """Return the photos and videos of the map, if there is one yet, and its datum shifts."""
    folder = MapFolder.open(path) if path and (path / MARKER).exists() else None
    if folder is None or not (folder.store("ingest") / "data.mdb").exists():
        return [], []
    with reading(folder.store("ingest")) as txn:
        photos, streams, control = tables.PHOTOS.by_id(txn), tables.STREAMS.by_id(txn), tables.CONTROL.get(txn)
    items = [
        *(MediaItem(p.name, path=folder.original(p.digest), number=i) for i, p in photos.items() if p.frame is None),
        *(MediaItem(s.name, True, number=n, duration_s=s.next_time) for n, s in streams.items()),
    ]
    return items, shifts_in_use(control.datum_shift if control else "", (p.fix.datum_shift for p in photos.values()))


def own_positions(photos: Mapping[int, MediaItem]) -> dict[int, LatLonHeight]:
    """Return the EXIF positions of a sample of the photos from all over the file, by line."""
    from covimap.protocol.formats import exif

    lines = list(photos)[:: len(photos) // _TAGS_READ + 1]
    return {line: place for line in lines if (place := exif.position(photos[line].tags()))}


def report_unmatched(file: TextFile, names: Mapping[int, str], matched: bool, note: Callable[[str], None]) -> None:
    """Note the unmatched `names`, by line. Lists often cover more than is fed, so raise only if none `matched`."""
    lines = sorted(names)
    if lines and not matched:
        raise file.error(f"{quoted(names[lines[0]])} matches no photo or frame, and nor does any other name", lines[0])
    for line in lines[:_LINES_NAMED]:
        note(file.say(f"{quoted(names[line])} matches no photo or frame, so the line is not used", line))
    if more := lines[_LINES_NAMED:]:
        note(file.say(f"{len(more)} more names match nothing, up to line {more[-1]}"))
