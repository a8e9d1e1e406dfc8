"""Decode image files into upright 8-bit pixels."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pillow_heif
from PIL import ExifTags, Image, UnidentifiedImageError

from covimap.protocol.errors import CovimapError

MAX_PIXELS = 220_000_000
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF", "BMP", "PPM", "GIF", "JPEG2000")
_UPRIGHT = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_RAW_ADVICE = "camera raw files are not supported; develop it to JPEG or TIFF first"
_RAW_MARKS = ((0, b"FUJIFILMCCD"), (0, b"IIRO"), (0, b"IIRS"), (0, b"MMOR"), (0, b"IIU\0"), (4, b"ftypcrx"))
_RAW_TIFF_MARK = b"II*\0\x10\0\0\0CR"

pillow_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False, decode_threads=1)
Image.MAX_IMAGE_PIXELS = None  # `Picture` applies its own limit, before decoding


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except CovimapError:
        raise
    except UnidentifiedImageError:
        raise CovimapError("not an image of a known format (JPEG, PNG, TIFF, WebP, HEIC, AVIF, BMP)") from None
    except Exception as error:  # Pillow's decoders raise nearly every built-in error on damaged files
        raise CovimapError(f"the image is damaged or truncated: {' '.join(str(error).split())}") from None


class Picture:
    """An image file whose header has been read. `width` and `height` are upright. Decode it once."""

    def __init__(self, data: bytes) -> None:
        if not data:
            raise CovimapError("the file is empty")
        if data.startswith(_RAW_TIFF_MARK) or any(data.startswith(mark, at) for at, mark in _RAW_MARKS):
            raise CovimapError(_RAW_ADVICE)
        with _decoding():
            self._image: Image.Image = Image.open(io.BytesIO(data), formats=_FORMATS)
        self.format = self._image.format or ""
        width, height = self._image.size
        if width * height > MAX_PIXELS:
            raise CovimapError(f"{width} x {height} pixels is over the limit of {MAX_PIXELS // 10**6} megapixels")
        self.exif = self._read_exif()
        if self.format == "TIFF" and self._is_raw():
            raise CovimapError(_RAW_ADVICE)

        # `orientation` is how the camera was held. The TIFF and HEIF decoders turn the pixels by themselves.
        tag = self._image.info.get("original_orientation") or self.exif.get(ExifTags.Base.Orientation)
        self.orientation: int = tag if isinstance(tag, int) and tag in _UPRIGHT else 1
        self._to_upright = None if self.format in ("TIFF", "HEIF") else _UPRIGHT.get(self.orientation)
        swapped = self._to_upright is not None and self.orientation >= 5
        self.width, self.height = (height, width) if swapped else (width, height)

    def _read_exif(self) -> dict[int, object]:
        """The main and Exif directories in one, with the GPS directory under its tag. Damage ends the reading."""
        tags: dict[int, object] = {}
        try:
            with _decoding():
                exif = self._image.getexif()
                tags.update(exif)
                tags.update(exif.get_ifd(ExifTags.IFD.Exif))
                tags[ExifTags.IFD.GPSInfo] = dict(exif.get_ifd(ExifTags.IFD.GPSInfo))
        except CovimapError:
            pass
        return tags

    def _is_raw(self) -> bool:
        """Most raw formats are TIFF files whose first picture is a thumbnail."""
        reduced = self.exif.get(ExifTags.Base.NewSubfileType) == 1
        return reduced or ExifTags.Base.DNGVersion in self.exif or ExifTags.Base.DNGPrivateData in self.exif

    def pixels(self, scale: float = 1.0) -> np.ndarray:
        """The whole picture, upright, as RGB (h, w, 3) uint8, reduced to no less than `scale` where that is cheap."""
        with _decoding():
            image, (width, height) = self._image, self._image.size
            image.draft("RGB", (max(1, int(width * scale)), max(1, int(height * scale))))
            image.load()
            drafted = round(max(width, height) / max(image.size))
            image = _eight_bit(image)
            box = (0.0, 0.0, width / drafted, height / drafted)  # a reduced JPEG may end in a partial pixel
            factor = max(1, min(int(1 / (scale * drafted)), *image.size))
            if factor > 1 or box[2:] != image.size:
                size = max(1, int(box[2] / factor)), max(1, int(box[3] / factor))
                image = image.resize(size, Image.Resampling.BILINEAR, box=box)
            if self._to_upright is not None:
                image = image.transpose(self._to_upright)
            return np.asarray(image.convert("RGB"))


def _eight_bit(image: Image.Image) -> Image.Image:
    if image.mode in ("L", "RGB"):
        return image
    if image.mode.startswith(("I", "F")):
        values = np.nan_to_num(np.asarray(image))
        top = float(values.max())
        # Deep files often hold 10 to 14 bits, or the range 0 to 1.
        white = max(top, 1.0) if image.mode == "F" else 2.0 ** max(8, int(top).bit_length()) - 1
        return Image.fromarray(np.clip(values * np.float32(255 / white) + 0.5, 0, 255).astype(np.uint8))
    return image.convert("RGB")


def save_pixels(rgb: np.ndarray, path: Path) -> None:
    """In the format that the extension names if COLMAP reads that, else as JPEG."""
    kind = Image.registered_extensions().get(path.suffix.lower())
    if kind in ("PNG", "TIFF", "BMP"):
        Image.fromarray(rgb).save(path, kind)
    else:
        Image.fromarray(rgb).save(path, "JPEG", quality=95)
