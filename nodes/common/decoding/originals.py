"""Read the images that a map has stored."""

import numpy as np

from covimap.nodes.common.decoding.pictures import Picture
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.protocol.tables import PHOTOS


def reduced_original(folder: MapFolder, image: int, longer_side: int) -> np.ndarray | None:
    """Upright RGB (h, w, 3) reduced towards `longer_side`, or None if the image is removed or unreadable."""
    with reading(folder.store("ingest")) as txn:
        photo = PHOTOS.get(txn, image)
    if photo is None:
        return None
    try:
        picture = Picture(folder.original(photo.digest).read_bytes())
        return picture.pixels(min(1.0, longer_side / max(photo.width, photo.height)))
    except (OSError, CovimapError):
        return None
