"""Read a file of ground control, and hand it to a service."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from covimap.protocol.control import Control
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.sources import Source
from covimap.protocol.folder import MapFolder
from covimap.protocol.formats.gcp import read_gcp
from covimap.protocol.formats.media import MediaIndex
from covimap.protocol.names import digest_key, frame_name, name_key, safe_name
from covimap.protocol.store import reading
from covimap.protocol.tables import BY_CONTENT, BY_NAME, PHOTOS


class ControlFile:
    """A file of ground control. It is read at once, so that an error in it is reported before any work."""

    def __init__(self, path: Path, map_folder: Path, note: Callable[[str], None], feeds: Sequence[Feed] = ()) -> None:
        self._subjects = MediaIndex([source for feed in feeds for source in feed.sources], map_folder)
        self._subjects.datum_shifts += [name for feed in feeds for name in feed.placements.datum_shifts()]
        self._control = read_gcp(path, self._subjects, note)
        self._folder = MapFolder(map_folder)

    def control(self, videos: Mapping[Source, str] | None = None) -> Control:
        """Return the control with its images named as in the map. Call it once they and the `videos` are fed."""
        typed = {mark.image for point in self._control.points for mark in point.marks}
        names = {name: self._in_map(name, videos or {}) for name in typed}
        points = [
            replace(point, marks=[replace(mark, image=names[mark.image]) for mark in point.marks])
            for point in self._control.points
        ]
        return replace(self._control, points=points, source=safe_name(self._control.source))

    def _in_map(self, typed: str, videos: Mapping[Source, str]) -> str:
        """Return an image's name in the map, which differs if its own was taken or the map held it before."""
        if found := self._subjects.find(typed):
            photo = found[0]
            if photo.source and photo.path:
                with suppress(OSError), photo.path.open("rb") as file, reading(self._folder.store("ingest")) as txn:
                    image = BY_CONTENT.get(txn, *digest_key(hashlib.file_digest(file, "sha256").hexdigest()))
                    if image is not None and image >= 0 and (stored := PHOTOS.get(txn, image)):
                        return stored.name
                return self._of_rejected(photo.name)
            return safe_name(photo.name)
        if not (frame := self._subjects.find_frame(typed)):
            return safe_name(typed)
        video, index = frame
        name = (videos.get(video.source, video.name) or self._of_rejected(video.name)) if video.source else video.name
        return safe_name(frame_name(name, index))

    def _of_rejected(self, name: str) -> str:
        """Return a name for the marks of a file that the map did not take, which is no other image's."""
        with reading(self._folder.store("ingest")) as txn:
            return safe_name(f"{name} (rejected)" if BY_NAME.has(txn, *name_key(safe_name(name))) else name)
