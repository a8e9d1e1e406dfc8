"""Read a photo's calibration and other properties from XMP. A missing or malformed property is ignored."""

import math
import re

from covimap.protocol.cameras import Camera
from covimap.protocol.errors import CovimapError

_SAME = 0.01  # of a side or a shape: rounding after a resize
_FOCAL_AGREEMENT = 1.3  # between a maker's focal length and EXIF's; more is a calibration for other pixels


def text(packet: bytes, name: str) -> str:
    """Return a simple property, which writers store as an attribute or as an element."""
    found = re.search(rb"[\s<]%b(?:\s*=\s*[\"']|>)([^\"'<]*)" % name.encode(), packet)
    return found[1].decode("latin-1").strip() if found else ""


def number(packet: bytes, name: str) -> float | None:
    """Return a property that is a decimal number or a fraction."""
    above, slash, below = text(packet, name).partition("/")
    parts = _numbers(f"{above},{below if slash else 1}")
    return parts[0] / parts[1] if len(parts) == 2 and parts[1] >= 1 else None


def _numbers(words: str) -> list[float]:
    try:
        numbers = [float(word) for word in words.split(",")]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _size(packet: bytes, across: str, down: str) -> tuple[float, float] | None:
    sides = _numbers(f"{text(packet, across)},{text(packet, down)}")
    return (sides[0], sides[1]) if len(sides) == 2 and min(sides) > 0 else None


def _has_shape(size: tuple[float, float], width: int, height: int) -> bool:
    return math.isclose(size[0] / size[1], width / height, rel_tol=_SAME)


def is_panorama(packet: bytes, width: int, height: int) -> bool:
    """Return whether Google's photo sphere tags mark a panorama. They are stale on another shape than they record.

    Raises CovimapError for a part of a sphere, which no camera model of COLMAP's describes.
    """
    if text(packet, "GPano:ProjectionType").lower() != "equirectangular":
        return False
    whole = _size(packet, "GPano:FullPanoWidthPixels", "GPano:FullPanoHeightPixels")
    part = _size(packet, "GPano:CroppedAreaImageWidthPixels", "GPano:CroppedAreaImageHeightPixels") or whole
    if not _has_shape(part or (2, 1), width, height):
        return False
    if whole and part and min(part[0] / whole[0], part[1] / whole[1]) < 1 - _SAME:
        raise CovimapError(
            f"a partial panorama, of {360 * part[0] / whole[0]:.0f} x {180 * part[1] / whole[1]:.0f} degrees; "
            "pad it with black to the whole 360 x 180, or feed the photos that it was stitched from"
        )
    return width > height


def maker_camera(
    packet: bytes, width: int, height: int, recorded: tuple[float, float] | None, focal_px: float | None
) -> Camera | None:
    """Return DJI's calibration of a photo that is not dewarped, for a sensor that is now `width` x `height` pixels.

    `recorded` and `focal_px` are EXIF's size and focal length. The principal point is stored relative to the centre.
    """
    numbers = _numbers(text(packet, "drone-dji:DewarpData").rpartition(";")[2])
    if len(numbers) != 9 or min(numbers[:2]) <= 0 or text(packet, "drone-dji:DewarpFlag") != "0":
        return None
    centre = _size(packet, "drone-dji:CalibratedOpticalCenterX", "drone-dji:CalibratedOpticalCenterY")
    # An editor that resizes the photo may update EXIF's size, but leaves DJI's own numbers.
    original = (2 * centre[0], 2 * centre[1]) if centre else recorded or (width, height)
    if not _has_shape(original := (max(original), min(original)), width, height):
        return None
    fx, fy, cx, cy = (number * width / original[0] for number in numbers[:4])
    if not 0 < fx * fy < math.inf or max(abs(cx) / width, abs(cy) / height) > 0.5:
        return None
    if focal_px and not 1 / _FOCAL_AGREEMENT < fx / focal_px < _FOCAL_AGREEMENT:
        return None
    return Camera("FULL_OPENCV", (fx, fy, width / 2 + cx, height / 2 + cy, *numbers[4:], 0.0, 0.0, 0.0))
