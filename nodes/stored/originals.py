"""Read the images that a map has stored."""

import numpy as np

from covimap.nodes.sfm.decoding.masks import unpacked
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.protocol.tables import MASKS, PHOTOS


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
