"""Read the Timestamp.MRK file of DJI's RTK drones, which has a row for each shot of a flight."""

import os
import re
from collections import defaultdict
from collections.abc import Callable
from pathlib import PurePosixPath
from statistics import median

from covimap.protocol.formats.coordinates import distance_m
from covimap.protocol.formats.media import MediaIndex, MediaItem, own_positions, report_unmatched
from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.positions import Position, dji_solution, is_place, rtk_accuracies
from covimap.protocol.quantities import format_length

_NUMBER = r"([-+]?[0-9]{1,6}(?:\.[0-9]{1,12})?)"
# The antenna's offset stands before the latitude. The position already allows for it.
_ROW = re.compile(
    rf"([0-9]{{1,9}}) (?:\S+ ){{2,8}}?{_NUMBER} Lat {_NUMBER} Lon {_NUMBER} Ellh {_NUMBER} {_NUMBER} {_NUMBER} "
    r"([0-9]{1,3}) Q\b"
)
_SHOT = re.compile(r"(?<![0-9])[0-9]{4}(?![0-9])")
_OTHER_FLIGHT_M = 30.0  # the drone writes the same position into the photo


def is_mrk(file: TextFile) -> bool:
    return any(",Lat" in line and ",Ellh" in line for line in list(file.lines.values())[:5])


def read_mrk(file: TextFile, media: MediaIndex, note: Callable[[str], None]) -> dict[MediaItem, Position]:
    """Return the position of each photo whose name has a shot's number. Raises CovimapError with line and cause."""
    numbered, photos, by_line, unmatched = _by_shot(file, media), dict[MediaItem, Position](), {}, {}
    for line, text in file.lines.items():
        shot, position = _row(file, line, text)
        if position is None:
            continue
        if shot not in numbered:
            unmatched[line] = f"{shot:04d}"
        for photo in numbered.get(shot, ()):
            if photos.setdefault(photo, position) != position:
                raise file.error(f"shot {shot} comes a second time, with another position", line)
            by_line[line] = photo
    report_unmatched(file, unmatched, bool(photos), note)
    if not photos:
        raise file.error("no shot has a fix")
    apart_m = [distance_m(photos[by_line[line]].coordinates, own) for line, own in own_positions(by_line).items()]
    if apart_m and median(apart_m) > _OTHER_FLIGHT_M:
        apart = format_length(median(apart_m))
        raise file.error(f"the shots lie {apart} from their photos' own positions, so it is of another flight")
    return photos


def _row(file: TextFile, line: int, text: str) -> tuple[int, Position | None]:
    if not (parts := _ROW.match(" ".join(text.replace(",", " ").split()))):
        raise file.error(f"{quoted(text)} is not a row of DJI's Timestamp.MRK", line)
    shot, latitude, longitude, height, north_m, east_m, up_m, flag = map(float, parts.groups())
    if not is_place(latitude, longitude):
        return int(shot), None
    # Without a solution, the row has the position of the drone's plain receiver, and no deviations.
    accuracies = rtk_accuracies(dji_solution(flag), north_m, east_m, up_m) if flag else (None, None)
    return int(shot), Position(latitude, longitude, height, *accuracies, "file", "ellipsoid" if flag else "")


def _by_shot(file: TextFile, media: MediaIndex) -> dict[int, list[MediaItem]]:
    """Return the photos of one flight by the last four-digit number in their names. Each lens gives a shot a photo.

    Every flight counts from 1, and has a folder of its own, in which the drone leaves this file.
    """
    flights: dict[str, dict[int, list[MediaItem]]] = defaultdict(lambda: defaultdict(list))
    for photo in [s for s in media.fed if not s.video] or [s for s in media.stored if not s.video]:
        name = PurePosixPath(photo.name)
        if numbers := _SHOT.findall(name.stem):
            folder = os.path.realpath(photo.path.parent) if photo.source and photo.path else str(name.parent)
            flights[folder][int(numbers[-1])].append(photo)
    if len(flights) < 2:
        return next(iter(flights.values()), {})
    if (own := os.path.realpath(file.path.parent)) not in flights:
        raise file.error("the photos are in several folders, and it may be of any; put it into its flight's folder")
    return flights[own]
