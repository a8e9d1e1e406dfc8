"""Turn arrays of pixels into image files."""

import io

import numpy as np

from covimap.protocol.errors import UsageError


def encode_png(pixels: np.ndarray) -> bytes:
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG", compress_level=1)
    return file.getvalue()


def require_pixels(pixels: np.ndarray, name: str) -> None:
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,), (4,)) or not pixels.size:
        raise UsageError(f"{name}: pixels must be uint8, (h, w) or (h, w, 3 or 4), not {pixels.dtype} {pixels.shape}")


def encode_pixels(pixels: np.ndarray, name: str) -> bytes:
    """Return grey, RGB or RGBA pixels as a PNG file, or raise UsageError."""
    require_pixels(pixels, name)
    return encode_png(pixels)
