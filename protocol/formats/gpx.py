"""Read a GPX file's track."""

import math
import re
from collections.abc import Callable
from xml.parsers import expat

from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.formats.times import date_s
from covimap.protocol.plurals import count
from covimap.protocol.positions import MAX_METRES, METRES_PER_DOP, GpsTrack, is_place

_POINTS = ("trkpt", "rtept", "wpt")  # the first kind that has times is read
_LEAST_HUNDREDFOLD = 50  # no receiver has a dilution of precision below 0.5
_Point = dict[str, str]  # attributes and inner elements


def is_gpx(file: TextFile) -> bool:
    return file.text.lstrip().startswith("<")


def read_gpx(file: TextFile, note: Callable[[str], None]) -> GpsTrack:
    """Return the track, with its times from 1970. Raises CovimapError with the line and the cause."""
    creator, points = _points(file, note)
    metres_per_dop = METRES_PER_DOP / (100 if _has_hundredfold_dop(creator, points) else 1)
    for kind in _POINTS:
        timed = [(line, point) for name, line, point in points if name == kind and point.get("time")]
        if rows := [row for line, point in timed if (row := _row(file, line, point, metres_per_dop))]:
            return GpsTrack.of(rows, "gpx")
    if any(point.get("time") for _, _, point in points):
        raise file.error("no point has a fix")
    raise file.error("its points have no times, so they cannot be matched" if points else "holds no GPX track")


def _has_hundredfold_dop(creator: str, points: list[tuple[str, int, _Point]]) -> bool:
    """Return whether the file is from a version of gopro-telemetry that wrote the camera's DOP times 100 as it is."""
    dops = [point["hdop"] for _, _, point in points if point.get("hdop")]
    whole = all(re.fullmatch("[0-9]{1,4}", dop) for dop in dops)
    return "gopro-telemetry" in creator and whole and any(int(dop) >= _LEAST_HUNDREDFOLD for dop in dops)


def _points(file: TextFile, note: Callable[[str], None]) -> tuple[str, list[tuple[str, int, _Point]]]:
    """Return the program that wrote the file, and each point with its kind and its line."""
    parser, text = expat.ParserCreate(), file.text.lstrip()
    above = file.text[: len(file.text) - len(text)].count("\n")
    points: list[tuple[str, int, _Point]] = []
    begun: list[tuple[str, int, _Point]] = []
    words: list[str] = []
    root: _Point = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        words.clear()
        if (name := tag.rpartition(":")[2]) in _POINTS:
            begun.append((name, above + parser.CurrentLineNumber, attributes))
        elif name == "gpx":
            root.update(attributes)

    def end(tag: str) -> None:
        if (name := tag.rpartition(":")[2]) in _POINTS:
            points.append(begun.pop())
        elif begun:
            begun[-1][2].setdefault(name.lower(), "".join(words).strip())
        words.clear()

    def refuse(*_: object) -> None:
        raise file.error("GPX declares no entities or attributes", above + parser.CurrentLineNumber)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = words.append, refuse
    parser.AttlistDeclHandler = refuse  # its defaults would be copied into every point
    try:
        parser.Parse(text, False)
    except expat.ExpatError as error:
        raise file.error(f"not GPX: {expat.ErrorString(error.code)}", above + error.lineno) from None
    try:
        parser.Parse("", True)
    except expat.ExpatError as error:  # a logger whose battery ran out
        note(file.say(f"it is cut off; what comes before is used: {count(len(points), 'point')}", above + error.lineno))
    return root.get("creator", ""), points


def _row(file: TextFile, line: int, point: _Point, metres_per_dop: float) -> tuple[float, ...] | None:
    def number(name: str) -> float:
        try:
            return float(point.get(name, "").replace(",", ".") or "nan")
        except ValueError:
            raise file.error(f"{name} {quoted(point[name])} is not a number", line) from None

    latitude, longitude, height = number("lat"), number("lon"), number("ele")
    if point.get("fix") in ("none", "0") or latitude == longitude == 0:
        return None
    if not is_place(latitude, longitude):
        cause = "latitude and longitude are swapped" if is_place(longitude, latitude) else "that is not on the Earth"
        raise file.error(f"lat {latitude:.10g}, lon {longitude:.10g}: {cause}", line)
    try:
        time = date_s(point["time"])
    except ValueError as error:
        raise file.error(f"the time {quoted(point['time'])} {error}", line) from None
    errors = (metres_per_dop * number(name) for name in ("hdop", "vdop"))
    accuracies = (metres if 0 < metres < MAX_METRES else math.nan for metres in errors)
    return time, latitude, longitude, height if abs(height) < MAX_METRES else math.nan, *accuracies
