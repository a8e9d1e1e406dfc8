"""Turn decoded pictures of any depth and colour model into 8-bit grey or RGB, a strip at a time to save memory."""

from collections.abc import Iterator

import numpy as np
from PIL import Image

_STRIP_PIXELS = 1 << 21


def _rows(width: int, height: int) -> list[tuple[int, int]]:
    step = max(1, _STRIP_PIXELS // width)
    return [(top, min(top + step, height)) for top in range(0, height, step)]


def _strips(image: Image.Image) -> Iterator[Image.Image]:
    return (image.crop((0, top, image.width, bottom)) for top, bottom in _rows(*image.size))


def _white(brightest: float) -> float:
    """Return the white level of the bit depth in use: 16-bit files often hold only 10 to 14 bits."""
    return 2.0 ** max(8, int(brightest).bit_length()) - 1


def _scaled(values: np.ndarray, white: float) -> Image.Image:
    return Image.fromarray(np.clip(values * np.float32(255 / white) + 0.5, 0, 255).astype(np.uint8))


def _finite(strip: Image.Image) -> np.ndarray:
    return np.nan_to_num(np.asarray(strip), posinf=0, neginf=0)


def _visible(rgba: Image.Image) -> Image.Image:
    """Return RGB with fully transparent pixels black, since they may hide a background that was masked out."""
    rgb = rgba.convert("RGB")
    rgb.paste(0, mask=rgba.getchannel("A").point([255] + [0] * 255))
    return rgb


def eight_bit_strips(image: Image.Image) -> Iterator[Image.Image]:
    """Return the image as 8-bit strips, from top to bottom."""
    if image.mode.startswith(("I", "F")):
        brightest = max(float(_finite(strip).max()) for strip in _strips(image))
        white = max(brightest, 1.0) if image.mode == "F" else _white(brightest)
        return (_scaled(_finite(strip), white) for strip in _strips(image))
    # An alpha channel that is zero everywhere is an unused one.
    if image.has_transparency_data and any(strip.convert("RGBA").getbbox() for strip in _strips(image)):
        return (_visible(strip.convert("RGBA")) for strip in _strips(image))
    return (strip.convert("RGB") for strip in _strips(image))


def lacks_high_bits(image: Image.Image) -> bool:
    """Return whether 16-bit colour uses few bits. Pillow keeps the upper byte, which leaves 10 bits four levels."""
    return image.mode in ("RGB", "RGBA") and all(np.asarray(s)[..., :3].max() < 128 for s in _strips(image))


def deep_colour_strips(data: bytes) -> Iterator[Image.Image]:
    """Yield the 8-bit strips of a PNG or TIFF file with 16-bit colour. A TIFF comes upright, as from Pillow."""
    import cv2  # slow to import, and rarely needed

    values = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if values is None:
        raise ValueError("its 16-bit colours cannot be decoded")
    white, masked = _white(values[..., :3].max()), values[..., 3:].any()
    for top, bottom in _rows(values.shape[1], values.shape[0]):
        rgb = values[top:bottom, :, 2::-1]
        yield _scaled(rgb * (values[top:bottom, :, 3:] > 0) if masked else rgb, white)
