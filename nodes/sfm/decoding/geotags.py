"""A photo's position and its accuracy, from EXIF and XMP together."""

import math
import re

from msgspec.structs import replace

from covimap.protocol.formats import exif, xmp
from covimap.protocol.positions import MAX_METRES, METRES_PER_DEGREE, Position, dji_solution, is_place, rtk_accuracies

_SAME_M = 0.05  # between the two copies of one position, which are rounded differently


def position(tags: exif.Tags, packet: bytes) -> Position | None:
    """Return the photo's position, or None if it has none.

    EXIF wins, since it is what geotagging tools rewrite. DJI's deviations hold only for DJI's own coordinates.
    """
    tagged, drone = exif.position(tags), _dji_position(packet)
    if tagged and drone and drone.horizontal_m and _same(tagged, drone):
        found = replace(drone, latitude=tagged[0], longitude=tagged[1], altitude=tagged[2])
    elif tagged:
        found = Position(*tagged, exif.horizontal_error_m(tags))
    elif exif.is_void(tags) or (untagged := drone or _xmp_position(packet)) is None:
        return None
    else:
        found = untagged
    yaw, pitch, roll = (xmp.number(packet, f"drone-dji:Gimbal{axis}Degree") for axis in ("Yaw", "Pitch", "Roll"))
    return replace(
        found,
        horizontal_m=_accuracy(packet, "Camera:GPSXYAccuracy") or found.horizontal_m,
        vertical_m=_accuracy(packet, "Camera:GPSZAccuracy") or found.vertical_m,
        gimbal=None if yaw is None or pitch is None or roll is None else (yaw, pitch, roll),
    )


def _accuracy(packet: bytes, name: str) -> float | None:
    metres = xmp.number(packet, name)
    return metres if metres is not None and 0 < metres < MAX_METRES else None


def _altitude(packet: bytes, name: str) -> float | None:
    metres = xmp.number(packet, name)
    return metres if metres is not None and abs(metres) < MAX_METRES else None


def _same(tagged: tuple[float, float, float | None], drone: Position) -> bool:
    level_m = math.dist(tagged[:2], drone.coordinates[:2]) * METRES_PER_DEGREE
    up_m = 0.0 if tagged[2] is None or drone.altitude is None else tagged[2] - drone.altitude
    return math.hypot(level_m, up_m) <= _SAME_M


def _dji_position(packet: bytes) -> Position | None:
    def first(*names: str) -> float | None:
        return next((n for name in names if (n := xmp.number(packet, f"drone-dji:{name}")) is not None), None)

    latitude, longitude = first("GpsLatitude", "Latitude"), first("GpsLongitude", "GpsLongtitude", "Longitude")
    if latitude is None or longitude is None or not is_place(latitude, longitude):
        return None
    if xmp.text(packet, "drone-dji:GpsStatus") == "Invalid":
        return None
    found = Position(latitude, longitude, _altitude(packet, "drone-dji:AbsoluteAltitude"), source="xmp")
    north_m, east_m, up_m = (_accuracy(packet, f"drone-dji:RtkStd{axis}") for axis in ("Lat", "Lon", "Hgt"))
    if not (flag := first("RtkFlag")) or north_m is None or east_m is None:
        return found
    horizontal_m, vertical_m = rtk_accuracies(dji_solution(flag), north_m, east_m, up_m)
    return replace(found, horizontal_m=horizontal_m, vertical_m=vertical_m, datum="ellipsoid")


def _xmp_position(packet: bytes) -> Position | None:
    """Return the position from XMP's copies of the EXIF tags, which read like `45,1.8957N`."""
    angles = []
    for name, letters in (("Latitude", "NS"), ("Longitude", "EW")):
        text = xmp.text(packet, f"exif:GPS{name}")
        if not (parts := re.fullmatch(rf"(\d+),(\d+(?:\.\d+)?)(?:,(\d+(?:\.\d+)?))?([{letters}])", text)):
            return None
        degrees = float(parts[1]) + float(parts[2]) / 60 + float(parts[3] or 0) / 3600
        angles.append(degrees if parts[4] == letters[0] else -degrees)
    altitude = _altitude(packet, "exif:GPSAltitude")
    if altitude is not None and xmp.text(packet, "exif:GPSAltitudeRef") == "1":
        altitude = -abs(altitude)
    error_m = _accuracy(packet, "exif:GPSHPositioningError")
    return Position(angles[0], angles[1], altitude, error_m, source="xmp") if is_place(*angles) else None
