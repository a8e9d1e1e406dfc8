"""One picture, saved as cameras, phones and editors save it."""

import io
import struct
from collections.abc import Callable, Mapping
from typing import Any

import cv2
import numpy as np
import pillow_heif
from PIL import Image
from PIL.ExifTags import IFD, Base

Tags = Mapping[int, Any]
Maker = Callable[[Image.Image], bytes]

_T = Image.Transpose
_STORED_BY = {2: _T.FLIP_LEFT_RIGHT, 3: _T.ROTATE_180, 4: _T.FLIP_TOP_BOTTOM, 5: _T.TRANSPOSE, 6: _T.ROTATE_90}
_STORED_BY |= {7: _T.TRANSVERSE, 8: _T.ROTATE_270}
_FIRST_EXIF_TAG = 0x829A  # the lower ones lie in the main directory
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95},
    "MPO": {"quality": 95},
    "PNG": {"compress_level": 1},
    "WEBP": {"quality": 95, "method": 0},
    "AVIF": {"quality": 90, "speed": 10},
    "HEIF": {"quality": 70, "enc_params": {"preset": "ultrafast"}},
}

pillow_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False, decode_threads=1)


def exif_block(tags: Tags) -> bytes:
    block = Image.Exif()
    block.update({tag: value for tag, value in tags.items() if tag < _FIRST_EXIF_TAG or tag == IFD.GPSInfo})
    if inner := {tag: value for tag, value in tags.items() if tag not in block}:
        block[IFD.Exif] = inner
    return block.tobytes()


def encoded(image: Image.Image, kind: str = "JPEG", tags: Tags | None = None, **options: Any) -> bytes:
    file = io.BytesIO()
    image.save(file, kind, **_OPTIONS.get(kind, {}) | ({"exif": exif_block(tags)} if tags else {}) | options)
    return file.getvalue()


def oriented(image: Image.Image, orientation: int, kind: str = "JPEG") -> bytes:
    """Return a file with this EXIF orientation that a viewer shows as `image`."""
    stored = image.transpose(_STORED_BY[orientation]) if orientation > 1 else image
    return encoded(stored, kind, {Base.Orientation: orientation})


def deep(image: Image.Image, bits: int, suffix: str = ".png") -> bytes:
    """Return a file with 16-bit samples, of which the lower `bits` are used."""
    values = np.round(np.asarray(image) * ((2**bits - 1) / 255)).astype(np.uint16)
    return cv2.imencode(suffix, values[..., ::-1] if values.ndim == 3 else values)[1].tobytes()


def cropped(image: Image.Image, width: float, height: float, shift: float = 0.0) -> Image.Image:
    """Crop to these shares of the sides. A `shift` of 1 keeps the top left corner, and one of 0 the centre."""
    across, down = round(image.width * (1 - width) / 2), round(image.height * (1 - height) / 2)
    left, top = round(across * (1 - shift)), round(down * (1 - shift))
    return image.crop((left, top, left + image.width - 2 * across, top + image.height - 2 * down))


def zoomed(image: Image.Image, zoom: float) -> Image.Image:
    x, y = (side * (1 - 1 / zoom) / 2 for side in image.size)
    return image.resize(image.size, Image.Resampling.BICUBIC, (x, y, image.width - x, image.height - y))


def raw_with_thumbnail(image: Image.Image) -> bytes:
    """Return a raw file laid out as Nikon's are: a TIFF whose first picture is a reduced one."""
    return encoded(image.resize((160, 120)), "TIFF", {Base.NewSubfileType: 1})


def _motion_photo(image: Image.Image) -> bytes:
    return encoded(image) + struct.pack(">I4s8sI4s", 16, b"ftyp", b"mp42", 1008, b"mdat") + bytes(1000)


def _with_alpha(image: Image.Image) -> bytes:
    rgba = image.convert("RGBA")
    rgba.putalpha(Image.linear_gradient("L").resize(image.size).point(lambda value: 255 - value // 2))
    return encoded(rgba, "PNG")


ENCODINGS: dict[str, Maker] = {
    "progressive.jpg": lambda image: encoded(image, progressive=True),
    "cmyk.jpg": lambda image: encoded(image.convert("CMYK")),
    "grey.JPEG": lambda image: encoded(image.convert("L")),
    "stereo.mpo": lambda image: encoded(image, "MPO", save_all=True, append_images=[image.rotate(180)]),
    "motion.MP.jpg": _motion_photo,
    "16-bit.png": lambda image: deep(image, 16),
    "10-bit.png": lambda image: deep(image, 10),
    "12-bit-grey.png": lambda image: deep(image.convert("L"), 12),
    "palette.png": lambda image: encoded(image.quantize(), "PNG"),
    "alpha.PNG": _with_alpha,
    "lzw.tif": lambda image: encoded(image, "TIFF", compression="tiff_lzw"),
    "12-bit.tiff": lambda image: deep(image, 12, ".tiff"),
    "float.tif": lambda image: encoded(Image.fromarray(np.asarray(image.convert("L"), np.float32) / 255), "TIFF"),
    "a.webp": lambda image: encoded(image, "WEBP"),
    "a.HEIC": lambda image: encoded(image, "HEIF"),
    "a.avif": lambda image: encoded(image, "AVIF"),
    "a.bmp": lambda image: encoded(image, "BMP"),
    "png-named.jpg": lambda image: encoded(image, "PNG"),
    "jpeg-named.png": encoded,
    "heic-named.jpg": lambda image: encoded(image, "HEIF"),
    "jpeg-named.mp4": encoded,
    "no-extension": encoded,
}
