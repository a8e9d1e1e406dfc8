"""Positions as the JSON of an upload has them."""

import math
from typing import Annotated

import msgspec
import numpy as np

from covimap.protocol.positions import Datum, GpsTrack, Position


class UploadedPosition(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A `Position` in JSON. In a video it has its `time`, in seconds from the first frame, or its `frame`."""

    latitude: float
    longitude: float
    altitude: float | None = None
    horizontal_m: float | None = None
    vertical_m: float | None = None
    datum: Datum = ""
    time: float | None = None
    frame: Annotated[int, msgspec.Meta(ge=0, lt=1 << 31)] | None = None
    datum_shift: Annotated[str, msgspec.Meta(max_length=500)] = ""


def to_points(place: Position | GpsTrack) -> UploadedPosition | list[UploadedPosition]:
    if isinstance(place, Position):
        return UploadedPosition(
            *place.coordinates, place.horizontal_m, place.vertical_m, place.datum, None, None, place.datum_shift
        )
    points = []
    for at, (latitude, longitude, *rest) in zip(place.at.tolist(), place.fixes.tolist(), strict=True):
        altitude, horizontal_m, vertical_m = (None if math.isnan(number) else number for number in rest)
        time, frame = (None, int(at)) if place.by_index else (at, None)
        known = altitude, horizontal_m, vertical_m, place.datum
        points.append(UploadedPosition(latitude, longitude, *known, time, frame, place.datum_shift))
    return points


def from_points(points: UploadedPosition | list[UploadedPosition]) -> Position | GpsTrack:
    """Convert a photo's position or a video's list of them. Raise ValueError with the cause."""
    if isinstance(points, UploadedPosition):
        p = points
        return Position(
            p.latitude, p.longitude, p.altitude, p.horizontal_m, p.vertical_m, "file", p.datum, None, p.datum_shift
        )
    by_index = all(point.time is None for point in points)
    rows = np.array([(p.frame if by_index else p.time, *msgspec.structs.astuple(p)[:5]) for p in points], float)
    if not points or np.isnan(rows[:, 0]).any():
        raise ValueError("each position of a video needs a `time`, or each a `frame`")
    track = GpsTrack.of(rows.tolist(), "file", points[0].datum, by_index=by_index)
    return msgspec.structs.replace(track, datum_shift=points[0].datum_shift)
