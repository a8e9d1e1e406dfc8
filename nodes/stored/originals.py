"""Read the images that a map has stored, at a reduced size."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from covimap.nodes.sfm.decoding.masks import unpacked
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.protocol.bus import MAX_FILE_BYTES
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.protocol.tables import MASKS, PHOTOS

_THUMBNAIL_QUALITY = 80


def reduced_original(folder: MapFolder, image: int, longer_side: int, *, masked: bool = False) -> np.ndarray | None:
    """Return upright RGB (h, w, 3) reduced towards `longer_side`, or None if the image is removed or unreadable.

    If `masked`, what its mask ignores is black.
    """
    with reading(folder.store("ingest")) as txn:
        photo, mask = PHOTOS.get(txn, image), masked and MASKS.get(txn, image)
    if photo is None:
        return None
    try:
        picture = Picture(folder.original(photo.digest).read_bytes())
        rgb = picture.pixels(min(1.0, longer_side / max(photo.width, photo.height)))
        return rgb * unpacked(mask, (rgb.shape[1], rgb.shape[0]))[..., None] if mask else rgb
    except (OSError, CovimapError):
        return None


def thumbnail(folder: MapFolder, image: int, longer_side: int) -> bytes | None:
    """Return an upright JPEG without metadata, up to `longer_side` pixels long, or None if there is no original."""
    return None if (pixels := reduced_original(folder, image, longer_side)) is None else _jpeg(pixels, longer_side)


def reduced(path: Path, longer_side: int) -> bytes | None:
    """Return a `thumbnail` of a file that is not in the map, or None if it is no photo."""
    try:
        with path.open("rb") as file:
            picture = Picture(file.read(MAX_FILE_BYTES))
        return _jpeg(picture.pixels(min(1.0, longer_side / max(picture.width, picture.height))), longer_side)
    except (OSError, CovimapError):
        return None


def _jpeg(pixels: np.ndarray, longer_side: int) -> bytes:
    picture, file = Image.fromarray(pixels), io.BytesIO()
    picture.thumbnail((longer_side, longer_side))
    picture.save(file, "JPEG", quality=_THUMBNAIL_QUALITY)
    return file.getvalue()
