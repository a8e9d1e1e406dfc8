"""The files of `images/` beside a COLMAP model. COLMAP writes an image by its extension, so names must fit bytes."""

from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath

from covimap.nodes.sfm.decoding.pictures import WRITTEN_FORMATS, Picture
from covimap.nodes.stored.exports.namespace import Namespace


def _named_format(name: str) -> str | None:
    return WRITTEN_FORMATS.get(PurePosixPath(name).suffix.lower())


def _plain_format(data: bytes) -> str:
    return "PNG" if data.startswith(b"\x89PNG") else "JPEG"


class FileNames:
    """The names of an export's images. `paths` gives the files of a name, as for a `Namespace`.

    A name stays if its extension is of a format that we write, and no earlier name or folder has one of its paths.
    Any other gains an extension or a number, and takes no other's place.
    """

    def __init__(self, names: Sequence[str], paths: Callable[[str], Sequence[str]] = lambda name: [name]) -> None:
        self._space = Namespace(paths, {name.rpartition("/")[0] for name in names})
        self._kept = {name for name in names if _named_format(name) and self._space.claim(name)}

    def choose(self, name: str, data: bytes = b"", *, plain: bool = False) -> str:
        """Return the exported name of an image whose file holds `data`. Call it once for each."""
        if name in self._kept:
            return name
        if _named_format(name):
            suffix = PurePosixPath(name).suffix
            return self._space.choose(name.removesuffix(suffix), suffix)
        return self._space.choose(name, ".png" if plain and _plain_format(data) == "PNG" else ".jpg")


def write_image(data: bytes, path: Path, *, plain: bool) -> None:
    """Write the upright image: the original's bytes if it is `plain` and of the named format, else a new encoding."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if plain and _plain_format(data) == _named_format(path.name):
        path.write_bytes(data)
    else:
        Picture(data).save(path)
