"""Every stored mask can be read, and belongs to something that the map holds."""

from collections.abc import Iterator
from functools import lru_cache

from covimap.protocol import tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.store import Transaction


def mask_problems(ingest: Transaction) -> Iterator[str]:
    for (image,), mask in tables.MASKS.items(ingest):
        if (photo := tables.PHOTOS.get(ingest, image)) is None:
            yield f"table {tables.MASKS.name} holds image {image}, which ingest does not"
        elif not _is_readable(mask):
            yield f"the stored mask of {photo.name} is damaged; feed it again with its mask"
    for (number,), masks in tables.STREAM_MASKS.items(ingest):
        if (stream := tables.STREAMS.get(ingest, number)) is None:
            yield f"table {tables.STREAM_MASKS.name} holds stream {number}, which ingest does not"
        elif masks.whole and not _is_readable(masks.whole):
            yield f"the stored mask of {stream.name} is damaged; feed it again with its mask"


@lru_cache(maxsize=8)
def _is_readable(mask: bytes) -> bool:
    from covimap.nodes.sfm.decoding.masks import unpacked  # Pillow is slow to import

    try:
        unpacked(mask)
    except CovimapError:
        return False
    return True
