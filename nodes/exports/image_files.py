"""The files of `images/` beside a COLMAP model. COLMAP writes an image by its extension, so names must fit bytes."""

from collections.abc import Iterable
from itertools import count
from pathlib import Path, PurePosixPath

from covimap.nodes.common.decoding.pictures import WRITTEN_FORMATS, Picture
from covimap.protocol.names import shortened


def _named_format(name: str) -> str | None:
    return WRITTEN_FORMATS.get(PurePosixPath(name).suffix.lower())


def _plain_format(data: bytes) -> str:
    return "PNG" if data.startswith(b"\x89PNG") else "JPEG"


class FileNames:
    """A name stays if its extension is of a format that we write. Any other gains one, and takes no other's place."""

    def __init__(self, names: Iterable[str]) -> None:
        paths = [PurePosixPath(name.casefold()) for name in names]
        self._taken = {str(part) for path in paths for part in (path, *path.parents)}

    def choose(self, name: str, data: bytes, *, plain: bool) -> str:
        if _named_format(name):
            return name
        path, suffix = PurePosixPath(name), ".png" if plain and _plain_format(data) == "PNG" else ".jpg"
        lasts = (f"{path.name}~{n}{suffix}" if n > 1 else path.name + suffix for n in count(1))
        chosen = next(c for last in lasts if (c := str(path.parent / shortened(last))).casefold() not in self._taken)
        self._taken.add(chosen.casefold())
        return chosen


def write_image(data: bytes, path: Path, *, plain: bool) -> None:
    """The pixels that the pose refers to: the original if it is `plain` and of the named format, else a copy."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if plain and _plain_format(data) == _named_format(path.name):
        path.write_bytes(data)
    else:
        Picture(data).save(path)
