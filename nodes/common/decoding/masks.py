"""Masks as arrays (h, w) bool, true where the upright picture is used, and as the 1-bit PNG files that a map stores."""

import io
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from PIL import Image

from covimap.nodes.common.decoding.pictures import Picture, may_be_transparent, upright
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import Mask

Size = tuple[int, int]

_LOSSY = ("JPEG", "MPO", "WEBP", "AVIF", "HEIF", "JPEG2000")
_MAX_GREY_SHARE = 0.25  # of a lossy mask's pixels
_SAME_SHAPE = 0.01
_CONVENTION = "white is what is used, and black or transparent is ignored"


def photo_mask(masks: Sequence[Mask], name: str, data: bytes) -> bytes:
    """What the user's masks and its own transparency leave of a photo, to be stored. Empty if it has neither.

    Raises CovimapError if a mask is unreadable, has another shape, or leaves nothing.
    """
    if not masks and not may_be_transparent(data):
        return b""
    picture = Picture(data)
    layers = [fitted(mask, name, (picture.width, picture.height), picture.orientation) for mask in masks]
    return _stored(layers if (seen := opaque(picture.alpha())) is None else [*layers, seen], masks, name)


def stream_mask(masks: Sequence[Mask], name: str, size: Size) -> bytes:
    """As `photo_mask`, for all frames."""
    return _stored([fitted(mask, name, size) for mask in masks], masks, name)


def _stored(layers: Sequence[np.ndarray], masks: Sequence[Mask], name: str) -> bytes:
    if not layers:
        return b""
    if not (kept := joined(layers)).any():
        raise CovimapError(
            f"the mask {' with '.join(mask.name for mask in masks)} leaves nothing of {name}; {_CONVENTION}"
        )
    return packed(kept)


def check_mask(mask: Mask) -> None:
    if not read_mask(mask).any():
        raise CovimapError(f"the mask {mask.name} leaves nothing; {_CONVENTION}")


def fitted(mask: Mask, name: str, size: Size, orientation: int = 1) -> np.ndarray:
    """Of the upright picture, unless only the file's pixels as they lie have its shape. It is not scaled."""
    kept = read_mask(mask)
    own = kept.shape[1], kept.shape[0]
    if orientation >= 5 and _misfit(own[::-1], size) < _misfit(own, size):
        kept = upright(kept, orientation)
    if _misfit(kept.shape[::-1], size) > _SAME_SHAPE + 1 / min(*own, *size):
        raise CovimapError(
            f"the mask {mask.name} has {own[0]} x {own[1]} pixels, "
            f"which is not the shape of {name} with {size[0]} x {size[1]}"
        )
    return kept


def _misfit(first: Sequence[int], second: Sequence[int]) -> float:
    return abs(first[0] * second[1] / (first[1] * second[0]) - 1)


@lru_cache(maxsize=2)  # a feed's mask comes with each of its photos, and in turn with the photo's own
def read_mask(mask: Mask) -> np.ndarray:
    """Black and transparent pixels are ignored. Compression blurs black, so there the darker half is."""
    try:
        picture = Picture(mask.data, mask.name)
        seen, levels = opaque(picture.alpha()), picture.levels()
    except CovimapError as error:
        raise CovimapError(f"the mask {mask.name} cannot be used: {error}") from None
    black = 0
    if picture.format in _LOSSY and seen is None:
        black = levels.max() // 2
        if np.mean((levels > black // 2) & (levels < black + black // 2)) > _MAX_GREY_SHARE:
            raise CovimapError(f"the mask {mask.name} looks like a photo; paint it black and white")
    return levels > black if seen is None else seen & (levels > black)


def opaque(alpha: np.ndarray | None) -> np.ndarray | None:
    """None if all is. An alpha channel that is the same everywhere says nothing, even if it is zero."""
    return None if alpha is None or 2 * int(alpha.min()) >= alpha.max() else alpha >= (int(alpha.max()) + 1) // 2


def joined(layers: Sequence[np.ndarray]) -> np.ndarray:
    """What all of them keep, at the size of the largest."""
    height, width = max(layers, key=np.size).shape
    kept = scaled(layers[0], (width, height))
    for layer in layers[1:]:
        kept = kept & scaled(layer, (width, height))
    return kept


def scaled(kept: np.ndarray, size: Size) -> np.ndarray:
    if kept.shape[::-1] == size:
        return kept
    return np.asarray(Image.fromarray(kept.astype(np.uint8)).resize(size, Image.Resampling.NEAREST)) > 0


def packed(kept: np.ndarray) -> bytes:
    file = io.BytesIO()
    Image.frombytes("1", kept.shape[::-1], np.packbits(kept, axis=1).tobytes()).save(file, "PNG")
    return file.getvalue()


def unpacked(stored: bytes, size: Size | None = None) -> np.ndarray:
    kept = Picture(stored).levels() > 0
    return scaled(kept, size) if size else kept
