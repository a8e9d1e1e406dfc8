"""Small pictures of a map's images, for pages."""

import io

from PIL import Image

from covimap.nodes.stored.originals import reduced_original
from covimap.protocol.folder import MapFolder

_QUALITY = 80


def thumbnail(folder: MapFolder, image: int, longer_side: int) -> bytes | None:
    """Return an upright JPEG without metadata, up to `longer_side` pixels long, or None if there is no original."""
    if (pixels := reduced_original(folder, image, longer_side)) is None:
        return None
    picture, file = Image.fromarray(pixels), io.BytesIO()
    picture.thumbnail((longer_side, longer_side))
    picture.save(file, "JPEG", quality=_QUALITY)
    return file.getvalue()
