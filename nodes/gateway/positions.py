"""Give the files of an upload the positions that came with them."""

import msgspec
from fastapi import HTTPException

from covimap.nodes.gateway.receiving import FIELD, POSITIONS, Received, too_large
from covimap.protocol.errors import BadMessageError
from covimap.protocol.messages import SetPositions
from covimap.protocol.names import safe_name
from covimap.protocol.positions import GpsTrack, Position
from covimap.protocol.uploaded_positions import UploadedPosition, from_points
from covimap.protocol.validation import check_message

_MAX_MB = 32


def read_uploaded(received: list[Received]) -> dict[str, Position | GpsTrack]:
    """Return the uploaded positions by file name. An invalid one fails the whole request."""
    files: dict[str, list[Received]] = {}
    for file in received:
        if file.field == FIELD:
            files.setdefault(file.name, []).append(file)
    found: dict[str, Position | GpsTrack] = {}
    for part in (file for file in received if file.field == POSITIONS):
        if part.size > _MAX_MB << 20:
            raise too_large(f"`{POSITIONS}` is larger than the limit of {_MAX_MB} MB")
        try:
            for name, points in msgspec.json.decode(
                part.path.read_bytes(), type=dict[str, UploadedPosition | list[UploadedPosition]]
            ).items():
                found[safe_name(name)] = _checked(safe_name(name), points, files)
        except (ValueError, BadMessageError) as error:
            raise HTTPException(400, f"`{POSITIONS}` is JSON that gives files their positions: {error}") from None
    return found


def _checked(
    name: str, points: UploadedPosition | list[UploadedPosition], files: dict[str, list[Received]]
) -> Position | GpsTrack:
    if name not in files:
        raise ValueError(f"{name} is no file of this request")
    if len(files[name]) > 1:
        raise ValueError(f"several files of this request are named {name}; send each alone")
    if files[name][0].is_video != isinstance(points, list):
        raise ValueError(f"{name}: a photo has one position, and a video a list of them")
    place = from_points(points)
    check_message(SetPositions(0, {0: place}) if isinstance(place, Position) else SetPositions(0, {}, {0: place}))
    return place
