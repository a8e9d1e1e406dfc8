"""Read a photo's camera and position from EXIF. A missing, zero or malformed tag is ignored."""

import math
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any

from PIL.ExifTags import GPS, IFD, Base

from covimap.protocol.positions import MAX_METRES, METRES_PER_DOP, is_place

Tags = Mapping[int, Any]

_FILM_DIAGONAL_MM = math.hypot(36, 24)
_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_SAME_SHAPE = 0.02  # rounding, and the margin that raw converters trim
_BELOW = ("1", "3")  # of GPSAltitudeRef: under the ellipsoid and under the sea, as Exif 3.0 has them
_PLAUSIBLE_FOCAL = (0.2, 50.0)  # as a multiple of the longer side
_SENSOR_SHAPE = 4 / 3  # of phones and drones; a picture that is cut from a 3:2 sensor lies within 8% of that reading
_SAME_FOCAL = 0.06  # in log scale: two standard deviations of the mapper's prior, so one reading covers both
_MAKERS_WITHOUT_ZOOM = ("google",)  # whose 35 mm equivalent is known to leave a digital zoom out


def _number(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _positive(tags: Tags, tag: int) -> float | None:
    number = _number(tags.get(tag))
    return number if number is not None and number > 0 else None


def _text(tags: Tags, tag: int) -> str:
    value = tags.get(tag)
    return "".join(filter(str.isprintable, value)).strip() if isinstance(value, str) else ""


def device(tags: Tags) -> str:
    """Return a label that is equal for photos of one camera at one lens setting, or empty if nothing is known."""
    parts = [_text(tags, tag) for tag in (Base.Make, Base.Model, Base.BodySerialNumber, Base.LensModel)]
    if parts[2]:  # see `without_serial`
        parts[:2] = (part or "unknown" for part in parts[:2])
    for tag, unit in ((Base.FocalLength, "mm"), (Base.FocalLengthIn35mmFilm, "mm equivalent")):
        if value := _positive(tags, tag):
            parts.append(f"{value:.4g} {unit}")
    if (zoom := _positive(tags, Base.DigitalZoomRatio) or 1.0) > 1:
        parts.append(f"zoom {zoom:.4g}")
    return ", ".join(filter(None, parts))


def recorded_size(tags: Tags) -> tuple[float, float] | None:
    width, height = _positive(tags, Base.ExifImageWidth), _positive(tags, Base.ExifImageHeight)
    return (width, height) if width and height else None


def is_cropped(tags: Tags, width: int, height: int) -> bool:
    """Return whether the image's shape differs from the recorded one. A crop that keeps it looks like a resize."""
    if (recorded := recorded_size(tags)) is None:
        return False
    shape = min(recorded) / max(recorded)
    return abs(min(width, height) / max(width, height) - shape) > _SAME_SHAPE * shape


def focal_readings(tags: Tags, width: int, height: int) -> tuple[float, ...]:
    """Return each focal length that the tags may mean, the likeliest first, in the pixels of this file.

    The file may have been resized since the tags were written. Makers differ in whether a 35 mm equivalent refers to
    the whole sensor or to the part of it that the picture shows, and in whether the tags include a digital zoom.
    """
    longer, shorter = max(width, height), min(width, height)
    zoom = max(_positive(tags, Base.DigitalZoomRatio) or 1.0, 1.0)
    candidates = []
    if equivalent_mm := _positive(tags, Base.FocalLengthIn35mmFilm):
        sensor_diagonal = max(longer / _SENSOR_SHAPE, shorter) * math.hypot(_SENSOR_SHAPE, 1)
        diagonals = _distinct([math.hypot(width, height), sensor_diagonal])[::-1]
        zooms = (zoom, 1.0) if _text(tags, Base.Make).casefold() in _MAKERS_WITHOUT_ZOOM else (1.0, zoom)
        candidates.append([equivalent_mm / _FILM_DIAGONAL_MM * diagonal * z for z in zooms for diagonal in diagonals])
    focal_mm, density = _positive(tags, Base.FocalLength), _positive(tags, Base.FocalPlaneXResolution)
    unit_mm = _MM_PER_UNIT.get(int(_positive(tags, Base.FocalPlaneResolutionUnit) or 2))
    if focal_mm and density and unit_mm:
        recorded = max(_positive(tags, Base.ExifImageWidth) or 0, _positive(tags, Base.ExifImageHeight) or 0)
        candidates.append([focal_mm * density / unit_mm * z * longer / (recorded or longer) for z in (zoom, 1.0)])
    plausible = ([f for f in some if _PLAUSIBLE_FOCAL[0] <= f / longer <= _PLAUSIBLE_FOCAL[1]] for some in candidates)
    return _distinct(next(filter(None, plausible), []))


def _distinct(lengths: list[float]) -> tuple[float, ...]:
    """Return the lengths without those that nearly equal an earlier one."""
    kept: list[float] = []
    for length in lengths:
        if all(abs(math.log(length / other)) > _SAME_FOCAL for other in kept):
            kept.append(length)
    return tuple(kept)


def position(tags: Tags) -> tuple[float, float, float | None] | None:
    """Return latitude and longitude in degrees, and altitude in metres."""
    gps = tags.get(IFD.GPSInfo)
    if not isinstance(gps, Mapping) or is_void(tags):
        return None
    latitude = _degrees(gps.get(GPS.GPSLatitude), _code(gps, GPS.GPSLatitudeRef) == "S")
    longitude = _degrees(gps.get(GPS.GPSLongitude), _code(gps, GPS.GPSLongitudeRef) == "W")
    if latitude is None or longitude is None or not is_place(latitude, longitude):
        return None
    altitude = _number(gps.get(GPS.GPSAltitude))
    if altitude is not None and _code(gps, GPS.GPSAltitudeRef) in _BELOW:
        altitude = -abs(altitude)
    return latitude, longitude, altitude


def is_void(tags: Tags) -> bool:
    """Return whether the receiver had lost its fix."""
    gps = tags.get(IFD.GPSInfo)
    return isinstance(gps, Mapping) and _code(gps, GPS.GPSStatus) == "V"


def horizontal_error_m(tags: Tags) -> float | None:
    """Return the horizontal accuracy of a photo that has a position."""
    gps = tags[IFD.GPSInfo]
    metres = _positive(gps, GPS.GPSHPositioningError) or METRES_PER_DOP * (_positive(gps, GPS.GPSDOP) or 0)
    return metres if 0 < metres < MAX_METRES else None


def taken(tags: Tags) -> float | None:
    """Return when the photo was taken, in seconds since 1970 by the camera's own clock, whatever its zone."""
    fields = re.findall(r"[0-9]{1,4}", _text(tags, Base.DateTimeOriginal))[:6]
    try:
        year, month, day, hour, minute, second = map(int, fields)
        whole = datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp()
    except ValueError:
        return None
    return whole + (_number("0." + _text(tags, Base.SubsecTimeOriginal)) or 0.0) % 1


def _code(tags: Tags, tag: int) -> str:
    """Return a tag of one letter or digit, which writers store as text, as bytes or as a number."""
    value = tags.get(tag)
    if isinstance(value, bytes):
        value = value[0] if value and value[0] < 10 else value.decode("latin-1")
    return str(value).strip()[:1].upper() if isinstance(value, str | int) else ""


def _degrees(parts: Any, negative: bool) -> float | None:
    if not isinstance(parts, tuple) or len(parts) != 3:
        return None
    degrees, minutes, seconds = map(_number, parts)
    if degrees is None or minutes is None or seconds is None:
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if negative else 1)
