"""Read the solution files (.pos) of RTKLIB and of the programs that are built on it, such as Emlid Studio."""

import math
import re
from collections.abc import Callable

from pyproj import Transformer

from covimap.protocol.formats.numbers import Numbers
from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.formats.times import date_s, gps_week_s, utc_from_gps_s
from covimap.protocol.positions import MAX_METRES, Datum, GpsTrack, Solution, is_place, rtk_accuracies

_HEADER = re.compile(r"%\s*(?P<clock>GPST|UTC|JST)[\s,;]+(?P<first>latitude|x-ecef|e-baseline)(?P<dms>\(d')?")
_REFERENCE = re.compile(r"lat/lon/height=(?P<datum>\w+)/(?P<height>\w+)")
_TO_UTC: dict[str, Callable[[float], float]] = {"GPST": utc_from_gps_s, "UTC": float, "JST": lambda s: s - 9 * 3600}
_SOLUTIONS: dict[float, Solution] = {1: "fixed", 2: "float", 6: "float"}  # by Q; 6 is precise point positioning
_NUMBERS = Numbers(())


def is_rtklib(file: TextFile) -> bool:
    return any(map(_HEADER.match, file.lines.values()))


def is_of_exposures(file: TextFile) -> bool:
    """Return whether each row is the moment of a photo. Only the file's name says so."""
    return file.path.stem.lower().endswith("_events")


def read_rtklib(file: TextFile, note: Callable[[str], None]) -> GpsTrack:
    """Return the track, with its times in UTC from 1970. Raises CovimapError with the line and the cause."""
    top, header = next((number, found) for number, line in file.lines.items() if (found := _HEADER.match(line)))
    reference = _REFERENCE.search(file.text)
    if header["first"] == "e-baseline" or (reference and reference["datum"] != "WGS84"):
        raise file.error("the solution is not on WGS 84; write it as latitude, longitude and height on that", top)
    datum: Datum = "sea" if reference and reference["height"] == "geodetic" else "ellipsoid"
    geocentric = Transformer.from_crs(4978, 4979) if header["first"] == "x-ecef" else None
    rows, last = [], max(file.lines)
    for number, line in file.lines.items():
        if number <= top or line.lstrip().startswith("%"):
            continue
        try:
            if row := _row(line.replace(",", " ").replace(";", " ").split(), header, geocentric):
                rows.append(row)
        except ValueError as error:
            if number < last or not rows:
                raise file.error(f"{quoted(line)} {error}", number) from None
            note(file.say("it is cut off; the rows before are used", number))
    if not rows:
        raise file.error("no row has a fix")
    return GpsTrack.of(rows, "file", datum)


def _row(cells: list[str], header: re.Match[str], geocentric: Transformer | None) -> tuple[float, ...] | None:
    """Return a time and a fix, or None for a row without a solution."""
    count = 12 if header["dms"] else 8  # the coordinates, the quality, the satellites and three deviations
    if len(cells) < 2 + count:
        raise ValueError("is not a row of a solution")
    try:
        *place, quality, _, north_m, east_m, up_m = map(_NUMBERS.number, cells[2 : 2 + count])
        dated = date_s(" ".join(cells[:2])) if ":" in cells[1] else gps_week_s(*map(_NUMBERS.number, cells[:2]))
    except ValueError as error:
        raise ValueError(f"has a cell that {error}") from None
    if quality == 0 or not any(place):
        return None
    if header["dms"]:
        place = [_degrees(*place[:3]), _degrees(*place[3:6]), place[6]]
    if geocentric:
        north_m = east_m = up_m = max(north_m, east_m, up_m)  # they are along the Earth's axes
        place = list(geocentric.transform(place[0], place[1], place[2]))
    if not is_place(*place[:2]) or not all(abs(m) < MAX_METRES for m in (place[2], north_m, east_m, up_m)):
        raise ValueError("is not on the Earth")
    accuracies = rtk_accuracies(_SOLUTIONS.get(quality, "uncorrected"), north_m, east_m, up_m)
    return _TO_UTC[header["clock"]](dated), *place, *(metres or math.nan for metres in accuracies)


def _degrees(degrees: float, minutes: float, seconds: float) -> float:
    return math.copysign(abs(degrees) + minutes / 60 + seconds / 3600, degrees)
