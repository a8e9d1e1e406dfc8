"""Masks as arrays (h, w) bool, true where the upright picture is used, and as the 1-bit PNG files that a map stores."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np
from PIL import Image

from covimap.nodes.sfm.decoding.pictures import Picture, may_be_transparent, stored_size, upright
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import Mask

Size = tuple[int, int]

_LOSSY = ("JPEG", "MPO", "WEBP", "AVIF", "HEIF", "JPEG2000")
_MAX_GREY_SHARE = 0.25  # of a lossy mask's pixels
_SAME_SHAPE = 0.01
# A mask may have been drawn on the original of a reduced image. One that is beyond both of these limits was not.
_USUAL_PIXELS = 64_000_000  # of a camera's photos, at most
_MAX_ENLARGEMENT = 8  # of each side
_CONVENTION = "white is what is used, and black or transparent is ignored"


def photo_mask(masks: Sequence[Mask], name: str, data: bytes) -> bytes:
    """Return the packed mask that combines the user's masks and the photo's transparency, or b"" if it has neither.

    Raises CovimapError if a mask is unreadable, has another shape, or leaves nothing.
    """
    if not masks and not may_be_transparent(data):
        return b""
    picture = Picture(data)
    layers = [fit_to_image(mask, name, (picture.width, picture.height), picture.orientation) for mask in masks]
    return _combine_and_pack(layers if (seen := opaque(picture.alpha())) is None else [*layers, seen], masks, name)


def stream_mask(masks: Sequence[Mask], name: str, size: Size) -> bytes:
    """Return the packed mask that applies to all frames of a stream. See `photo_mask`."""
    return _combine_and_pack([fit_to_image(mask, name, size) for mask in masks], masks, name)


def _combine_and_pack(layers: Sequence[np.ndarray], masks: Sequence[Mask], name: str) -> bytes:
    if not layers:
        return b""
    if not (kept := intersection(layers)).any():
        raise CovimapError(
            f"the mask {' with '.join(mask.name for mask in masks)} leaves nothing of {name}; {_CONVENTION}"
        )
    return packed(kept)


def check_mask(mask: Mask) -> None:
    """Raise CovimapError if no image could be used with the mask. A huge one is checked only against its image."""
    if prod(_size(mask)) <= _USUAL_PIXELS and not _bitmap(mask).rows.any():
        raise CovimapError(f"the mask {mask.name} leaves nothing; {_CONVENTION}")


def fit_to_image(mask: Mask, name: str, size: Size, orientation: int = 1) -> np.ndarray:
    """Return the mask on an upright picture of this size. A larger one is reduced to it, and a smaller one left so.

    It is turned by the picture's `orientation` if its shape fits only the pixels as the file stores them.
    """
    if prod(own := _size(mask)) > max(_USUAL_PIXELS, _MAX_ENLARGEMENT**2 * prod(size)):
        raise CovimapError(
            f"the mask {mask.name} has {own[0]} x {own[1]} pixels, "
            f"which is far larger than {name} with {size[0]} x {size[1]}; reduce it to that size"
        )
    bitmap = _bitmap(mask)
    own = bitmap.width, len(bitmap.rows)
    turned = orientation >= 5 and _aspect_error(own[::-1], size) < _aspect_error(own, size)
    if _aspect_error(own[::-1] if turned else own, size) > _SAME_SHAPE + 1 / min(*own, *size):
        raise CovimapError(
            f"the mask {mask.name} has {own[0]} x {own[1]} pixels, "
            f"which is not the shape of {name} with {size[0]} x {size[1]}"
        )
    kept = bitmap.at(min(own, size[::-1] if turned else size, key=prod))
    return upright(kept, orientation) if turned else kept


def is_same_mask(new: bytes, stored: bytes) -> bool:
    """Return whether two packed masks are equal. In an older map, the `stored` one may be larger than its image."""
    if new == stored or not (new and stored):
        return new == stored
    try:
        size = stored_size(new)
        return prod(stored_size(stored)) > prod(size) and packed(unpacked(stored, size)) == new
    except CovimapError:  # the stored mask is damaged, and the new one replaces it
        return False


def _aspect_error(first: Sequence[int], second: Sequence[int]) -> float:
    return abs(first[0] * second[1] / (first[1] * second[0]) - 1)


@dataclass(frozen=True)
class _Bitmap:
    """A decoded mask, with eight pixels to each byte of its `rows` (h, ceil(width / 8)) uint8."""

    rows: np.ndarray
    width: int

    def at(self, size: Size) -> np.ndarray:
        """Return its pixels (h, w) bool at this size. Only the rows that are needed are unpacked."""
        rows = self.rows[_nearest(len(self.rows), size[1])]
        return scaled(np.unpackbits(rows, axis=1, count=self.width).view(bool), size)


def _size(mask: Mask) -> Size:
    try:
        return stored_size(mask.data, mask.name)
    except CovimapError as error:
        raise CovimapError(f"the mask {mask.name} cannot be used: {error}") from None


def _bitmap(mask: Mask) -> _Bitmap:
    if isinstance(outcome := _decoded_once(mask), str):
        raise CovimapError(outcome)
    return outcome


@lru_cache(maxsize=4)  # up to two shared masks come with each photo of a feed, in turn with the photo's own
def _decoded_once(mask: Mask) -> _Bitmap | str:
    """Return the bitmap, or the error message, which is as slow to find and so is cached too.

    Black and transparent pixels are masked out. Lossy compression blurs black, so there the threshold is half of white.
    """
    try:
        picture = Picture(mask.data, mask.name)
        seen, levels = opaque(picture.alpha()), picture.levels()
    except CovimapError as error:
        return f"the mask {mask.name} cannot be used: {error}"
    black = 0
    if picture.format in _LOSSY and seen is None:
        black = levels.max() // 2
        if np.mean((levels > black // 2) & (levels < black + black // 2)) > _MAX_GREY_SHARE:
            return f"the mask {mask.name} looks like a photo; paint it black and white"
    kept = levels > black if seen is None else seen & (levels > black)
    return _Bitmap(np.packbits(kept, axis=1), kept.shape[1])


def opaque(alpha: np.ndarray | None) -> np.ndarray | None:
    """Return the opaque pixels (h, w) bool, or None if all are. A constant alpha is ignored, even if it is zero."""
    return None if alpha is None or 2 * int(alpha.min()) >= alpha.max() else alpha >= (int(alpha.max()) + 1) // 2


def intersection(layers: Sequence[np.ndarray]) -> np.ndarray:
    """Return the intersection of the masks, at the size of the largest."""
    height, width = max(layers, key=np.size).shape
    kept = scaled(layers[0], (width, height))
    for layer in layers[1:]:
        kept = kept & scaled(layer, (width, height))
    return kept


def scaled(kept: np.ndarray, size: Size) -> np.ndarray:
    if kept.shape[::-1] == size:
        return kept
    return kept[_nearest(kept.shape[0], size[1])].take(_nearest(kept.shape[1], size[0]), axis=1)


def _nearest(old: int, new: int) -> np.ndarray:
    """Return, for each of `new` pixels along a side, the one of the `old` that its centre falls in."""
    return (2 * np.arange(new) + 1) * old // (2 * new)


def packed(kept: np.ndarray) -> bytes:
    file = io.BytesIO()
    Image.frombytes("1", kept.shape[::-1], np.packbits(kept, axis=1).tobytes()).save(file, "PNG")
    return file.getvalue()


def unpacked(stored: bytes, size: Size | None = None) -> np.ndarray:
    kept = Picture(stored).levels() > 0
    return scaled(kept, size) if size else kept
