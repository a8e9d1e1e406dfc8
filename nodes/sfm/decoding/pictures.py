"""Decode image files into upright 8-bit pixels."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pillow_heif
from PIL import AvifImagePlugin, Image, PngImagePlugin, UnidentifiedImageError
from PIL.ExifTags import IFD, Base

from covimap.nodes.sfm.decoding.raw import has_raw_name, is_raw
from covimap.nodes.sfm.decoding.strips import deep_colour_strips, eight_bit_strips, lacks_high_bits
from covimap.protocol.errors import CovimapError

MAX_PIXELS = 220_000_000
MAX_SIDE_PX = 32_000  # OpenCV cannot undistort a longer one
# By extension, the formats that COLMAP both reads and writes.
WRITTEN_FORMATS = {".jpg": "JPEG", ".jpeg": "JPEG", ".png": "PNG", ".tif": "TIFF", ".tiff": "TIFF", ".bmp": "BMP"}
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIF", "BMP", "PPM", "GIF", "JPEG2000")
_MARKS = {
    "JPEG": rb"\xff\xd8\xff",
    "PNG": rb"\x89PNG",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "WebP": rb"RIFF....WEBP",
    "HEIC": rb"....ftyp(hei|hev|mif|msf)",
    "AVIF": rb"....ftypavi",
}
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
_PNG_DEPTH_AT = 24

pillow_heif.register_heif_opener(thumbnails=False, depth_images=False, aux_images=False, decode_threads=1)
AvifImagePlugin.DEFAULT_MAX_THREADS = 1
Image.MAX_IMAGE_PIXELS = None  # `Picture` applies its own limit, before decoding
PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY  # an editor's history can pass Pillow's 1 MB
warnings.filterwarnings("ignore", module=r"PIL\.|pillow_heif\.")  # for good: `catch_warnings` is not thread-safe


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except CovimapError:
        raise
    except MemoryError:
        raise CovimapError("there is not enough memory to decode the image") from None
    except Exception as error:  # Pillow's decoders raise nearly every built-in error on damaged files
        raise CovimapError(f"the image is damaged or truncated: {' '.join(str(error).split())}") from None


def _open(data: bytes, name: str) -> Image.Image:
    if not data:
        raise CovimapError("the file is empty")
    if is_raw(data, name):
        raise CovimapError(_RAW_ADVICE)
    with _decoding(), suppress(UnidentifiedImageError):
        return Image.open(io.BytesIO(data), formats=_FORMATS)
    if has_raw_name(name):
        raise CovimapError(_RAW_ADVICE)
    if kind := next((kind for kind, mark in _MARKS.items() if re.match(mark, data, re.S)), None):
        raise CovimapError(f"the image is damaged or truncated, or a kind of {kind} that is not supported")
    raise CovimapError("not an image of a known format (JPEG, PNG, TIFF, WebP, HEIC, AVIF, BMP)")


def may_be_transparent(data: bytes) -> bool:
    """Return whether the file's header declares transparency."""
    return _open(data, "").has_transparency_data


def stored_size(data: bytes, name: str = "") -> tuple[int, int]:
    """Return the width and height that the file's header gives, without decoding a pixel."""
    return _open(data, name).size


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn pixels (h, w) upright from the way that a file of this EXIF orientation stores them."""
    if orientation not in _UPRIGHT:
        return pixels
    return np.asarray(Image.fromarray(pixels).transpose(_UPRIGHT[orientation]))


def as_stored(xy: np.ndarray, size: tuple[int, int], orientation: int) -> np.ndarray:
    """Return where pixels (n, 2) of an upright picture of this size lie in a file of this EXIF orientation."""
    xy = np.where([orientation in (2, 3, 6, 7), orientation in (3, 4, 7, 8)], np.subtract(size, xy), xy)
    return (xy[:, ::-1] if orientation in (5, 6, 7, 8) else xy).astype(np.float32)


class Picture:
    """An image file whose header has been read. `width` and `height` are upright. Decode it once.

    `orientation` is the EXIF tag. A file is `plain` if any other program decodes it to the same pixels as we do.
    """

    def __init__(self, data: bytes, name: str = "") -> None:
        self._data, self._image = data, _open(data, name)
        self.format = self._image.format or ""
        width, height = self._image.size
        if width * height > MAX_PIXELS or max(width, height) > MAX_SIDE_PX:
            raise CovimapError(
                f"{width} x {height} pixels is over the limit of {MAX_PIXELS // 10**6} megapixels "
                f"or {MAX_SIDE_PX} pixels a side; reduce it first"
            )
        if self.format == "PNG":
            with _decoding():  # its EXIF may follow the pixels, and Pillow reports their damage only once
                self._image.load()
        self.exif = _read_exif(self._image)
        packet = self._image.info.get("xmp")
        self.xmp = packet if isinstance(packet, bytes) else b""

        tag = self._image.info.get("original_orientation") or self.exif.get(Base.Orientation)
        self.orientation: int = tag if isinstance(tag, int) and tag in _UPRIGHT else 1
        # The TIFF and HEIF decoders turn the pixels by themselves.
        self._to_upright = None if self.format in ("TIFF", "HEIF") else _UPRIGHT.get(self.orientation)
        swapped = self._to_upright is not None and self.orientation >= 5
        self.width, self.height = (height, width) if swapped else (width, height)

        if self.format == "TIFF":
            self._deep = self.exif.get(Base.BitsPerSample) in (16, (16,) * 3, (16,) * 4)
        else:
            self._deep = self.format == "PNG" and data[_PNG_DEPTH_AT] == 16
        usual = self.format in ("JPEG", "MPO", "PNG") and self._image.mode != "CMYK" and not self._deep
        self.plain = usual and self.orientation == 1

    def pixels(self, scale: float = 1.0) -> np.ndarray:
        """Return the upright picture as RGB (h, w, 3) uint8, reduced to no less than `scale` where that is cheap."""
        image = self._upright(scale)
        return np.asarray(image if image.mode == "RGB" else image.convert("RGB"))

    def alpha(self) -> np.ndarray | None:
        """Return the upright opacity (h, w) uint8, if the file has any. Call it before decoding the rest."""
        if not self._image.has_transparency_data:
            return None
        with _decoding():
            image = self._image if "A" in self._image.getbands() else self._image.convert("RGBA")
            return self._turned(image.getchannel("A"))

    def levels(self) -> np.ndarray:
        """Return each pixel's brightest channel, upright (h, w). Grey values are not scaled, so only black is zero."""
        if not self._image.mode.startswith(("1", "I", "F")) and self._image.mode != "L":
            red, green, blue = self.pixels().transpose(2, 0, 1)
            return np.maximum(np.maximum(red, green), blue)
        with _decoding():
            return self._turned(self._image.convert("L") if self._image.mode == "1" else self._image)

    def _turned(self, image: Image.Image) -> np.ndarray:
        return np.asarray(image if self._to_upright is None else image.transpose(self._to_upright))

    def save(self, path: Path) -> None:
        """Write the upright picture, as `save_pixels` does."""
        image = self._upright(1.0)
        _save(image.copy() if image.format == "TIFF" else image, path)  # a TIFF would pass its tags on

    def _upright(self, scale: float) -> Image.Image:
        image, (width, height) = self._image, self._image.size
        del self._image  # so that each step frees the last one's pixels
        with _decoding():
            image.draft("RGB", (max(1, int(width * scale)), max(1, int(height * scale))))
            image.load()
            drafted, decoded = round(max(width, height) / max(image.size)), image.size
            extent = width / drafted, height / drafted  # a reduced JPEG may end in a partial pixel
            factor = max(1, min(int(1 / (scale * drafted)), *decoded))
            size = max(1, int(extent[0] / factor)), max(1, int(extent[1] / factor))
            if self._deep and lacks_high_bits(image):
                del image
                image = _join(deep_colour_strips(self._data), decoded[1], extent, size)
            elif image.mode not in ("L", "RGB") or image.has_transparency_data:
                image = _join(eight_bit_strips(image), decoded[1], extent, size)
            else:
                image = _resized(image, extent, size)
            return image if self._to_upright is None else image.transpose(self._to_upright)


def _read_exif(image: Image.Image) -> dict[int, object]:
    """Return the main and Exif directories merged, with the GPS directory under its tag. Damaged tags are skipped."""

    def readable(directory: Callable[[], Mapping[int, object]]) -> dict[int, object]:
        found = {}
        with suppress(Exception):
            for tag in list(tags := directory()):
                with suppress(Exception):
                    found[tag] = tags[tag]
        return found

    main = readable(image.getexif)
    gps = readable(lambda: image.getexif().get_ifd(IFD.GPSInfo))
    return main | readable(lambda: image.getexif().get_ifd(IFD.Exif)) | {IFD.GPSInfo: gps}


def _resized(image: Image.Image, extent: tuple[float, float], size: tuple[int, int]) -> Image.Image:
    """Resize to `size` the part of the image that holds the picture, whose width and height are `extent`."""
    return image if size == image.size == extent else image.resize(size, Image.Resampling.BILINEAR, (0, 0, *extent))


def _join(
    strips: Iterator[Image.Image], height: int, extent: tuple[float, float], size: tuple[int, int]
) -> Image.Image:
    """Stack and resize strips. Each is narrowed first, so that no second copy of a large picture is made."""
    joined, top = Image.new("RGB", (size[0], height)), 0
    for strip in strips:
        joined.paste(_resized(strip, (extent[0], strip.height), (size[0], strip.height)), (0, top))
        top += strip.height
    return _resized(joined, (size[0], extent[1]), size)


def save_pixels(rgb: np.ndarray, path: Path) -> None:
    """Save RGB (h, w, 3) without metadata, in the one of `WRITTEN_FORMATS` that the extension names, else as JPEG."""
    _save(Image.fromarray(rgb), path)


def _save(image: Image.Image, path: Path) -> None:
    # Given a real file, Pillow does not notice that a full disk has cut its last write short.
    kind, file = WRITTEN_FORMATS.get(path.suffix.lower(), "JPEG"), io.BytesIO()
    image.info = {}
    image.save(file, kind, **({"quality": 95} if kind == "JPEG" else {}))
    path.write_bytes(file.getbuffer())
