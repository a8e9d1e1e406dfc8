"""Read OpenDroneMap's gcp_list.txt, with check points and known distances."""

import os
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

from covimap.protocol.control import Control, ControlPoint, Distance, Mark
from covimap.protocol.formats.coordinates import Coordinates, LatLonHeight, distance_m
from covimap.protocol.formats.media import MediaIndex, MediaItem, own_positions, report_unmatched
from covimap.protocol.formats.names import MAX_CHARACTERS
from covimap.protocol.formats.numbers import is_numeric
from covimap.protocol.formats.sheet import Row, Sheet, split
from covimap.protocol.formats.text import TextFile, quoted
from covimap.protocol.names import frame_name, safe_name
from covimap.protocol.positions import METRES_PER_DEGREE

_ORDER = ("x", "y", "z", "pixel_x", "pixel_y", "name", "point")
_COLUMNS = "geo_x geo_y geo_z im_x im_y image_name"
_DISTANCE = re.compile(r"\s*\"?distance\"?(?P<separator>[\s,;|])", re.I)
_CHECK_LABEL = re.compile(r"chk[-_]", re.I)
_SAME_M = 0.005  # between the coordinates of two rows of one point


@dataclass
class _Point:
    label: str
    line: int
    place: LatLonHeight | None
    check: bool = False
    marks: dict[str, Mark] = field(default_factory=dict)  # by their images, in lower case


def read_gcp(
    path: str | os.PathLike[str], media: MediaIndex | None = None, note: Callable[[str], None] = lambda _: None
) -> Control:
    """Return the file's ground control. Raises CovimapError with the line and the cause.

    With `media`, names and coordinates are checked against them, and `note` is told of each name that matches
    nothing. Marks in photos keep the names that the file has, and those in frames get the map's.
    """
    file = TextFile(path)
    sheet = Sheet(file, _ORDER, _is_distance)
    if not {"pixel_x", "pixel_y", "name"} <= sheet.columns.keys():
        raise file.error(f"the header does not name the pixels and the image; use {_COLUMNS}", sheet.header_line)
    if not sheet.rows:
        raise file.error(f"holds no marks; each is a line of {_COLUMNS}")
    coordinates = Coordinates(sheet, media.datum_shifts if media else ())
    marks = {row.line: _mark(sheet, row) for row in sheet.rows}
    coordinates.check({} if media is None else own_positions(_photos(file, marks, media, note)), note)
    points = _group(sheet, coordinates.places, marks)
    labels = {point.label.casefold(): point.label for point in points}
    distances = [_distance(sheet, number, line, labels) for number, line in file.lines.items() if _is_distance(line)]
    listed = [ControlPoint(point.label, list(point.marks.values()), point.place, point.check) for point in points]
    crs = sheet.system.text if sheet.system else ""
    return Control(listed, distances, file.path.name, crs, datum=coordinates.datum, datum_shift=coordinates.datum_shift)


def _is_distance(line: str) -> bool:
    return bool(_DISTANCE.match(line)) and any(map(is_numeric, re.split(r"[\s;|,\"]+", line)))


def _mark(sheet: Sheet, row: Row) -> Mark:
    name = row.cells.get("name", "")
    if not name or not row.has("pixel_x") or not row.has("pixel_y") or re.fullmatch(r"[-+]?\d+[.,]\d+", name):
        raise sheet.file.error(f"a mark is a line of {_COLUMNS}, not {quoted(sheet.file.lines[row.line])}", row.line)
    if max(len(name), len(_label(row)[0])) > MAX_CHARACTERS:
        raise sheet.file.error(f"a name or a label is longer than {MAX_CHARACTERS} characters", row.line)
    x, y = (sheet.read(row, role, "pixel", sheet.numbers.number) or 0.0 for role in ("pixel_x", "pixel_y"))
    return Mark(name, x, y, row.line)


def _photos(
    file: TextFile, marks: dict[int, Mark], media: MediaIndex, note: Callable[[str], None]
) -> dict[int, MediaItem]:
    photos, unmatched = {}, {}
    for line, mark in marks.items():
        try:
            if found := media.find(mark.image):
                photos[line] = found[0]
            elif frame := media.find_frame(mark.image):
                marks[line] = Mark(frame_name(safe_name(frame[0].name), frame[1]), mark.x, mark.y, line)
            else:
                unmatched[line] = mark.image
        except ValueError as error:
            raise file.error(str(error), line) from None
    report_unmatched(file, unmatched, len(unmatched) < len(marks), note)
    return photos


def _same(first: LatLonHeight | None, second: LatLonHeight | None) -> bool:
    if first is None or second is None:
        return first is second
    return max(distance_m(first, second), abs((first[2] or 0) - (second[2] or 0))) <= _SAME_M


def _cell(place: LatLonHeight) -> tuple[int, ...]:
    """Return the place's cell in a grid so coarse that the same point lies in that or the next, short of the poles."""
    metres = place[0] * METRES_PER_DEGREE, place[1] * METRES_PER_DEGREE / 10, place[2] or 0
    return tuple(round(along / (2 * _SAME_M)) for along in metres)


def _group(sheet: Sheet, places: dict[int, LatLonHeight], marks: dict[int, Mark]) -> list[_Point]:
    """Group the marks into points by label, else by coordinates. Labelled rows go first, so the others find theirs."""
    points: dict[str, _Point] = {}
    cells: dict[tuple[int, ...], list[_Point]] = defaultdict(list)
    for row in sorted(sheet.rows, key=lambda row: not _label(row)[0]):
        (label, check), place, mark = _label(row), places.get(row.line), marks[row.line]
        if label:
            point = points.get(label.casefold())
        elif place is None:
            raise sheet.file.error("a mark without coordinates needs the label of its point", row.line)
        else:
            around = product(*((index - 1, index, index + 1) for index in _cell(place)))
            near = (other for cell in around if cell in cells for other in cells[cell])
            point = next((other for other in near if _same(other.place, place)), None)
        if point is None:
            point = _Point(label or f"line {row.line}", row.line, place)
            if points.setdefault(point.label.casefold(), point) is not point:
                raise sheet.file.error(f"this point needs a label, since another is called {point.label!r}", row.line)
            if place is not None and not any(_same(other.place, place) for other in cells[_cell(place)]):
                cells[_cell(place)].append(point)
        if not _same(point.place, place):
            raise sheet.file.error(f"{quoted(label)} has other coordinates in line {point.line}", row.line)
        point.check |= check
        earlier = point.marks.setdefault(mark.image.casefold(), mark)
        if (earlier.x, earlier.y) != (mark.x, mark.y):
            cause = f"this point is marked elsewhere in {quoted(mark.image)}, in line {earlier.line}"
            raise sheet.file.error(cause, row.line)
    return sorted(points.values(), key=lambda point: point.line)


def _label(row: Row) -> tuple[str, bool]:
    """Return the row's label, and whether it marks a check point."""
    words = " ".join([row.cells["point"] if row.has("point") else "", *row.rest]).split()
    check = bool(words) and words[-1].lower() == "check"
    label = " ".join(words[:-1] if check else words)
    return label, check or bool(_CHECK_LABEL.match(label))


def _distance(sheet: Sheet, number: int, line: str, labels: dict[str, str]) -> Distance:
    start = _DISTANCE.match(line)
    assert start is not None
    cells = list(filter(None, split(line, start["separator"].strip() or ("\t" if line.count("\t") > 2 else " "))))
    if len(cells) == 5 and cells[4].isalpha():
        cells[3:] = [" ".join(cells[3:])]
    if len(cells) != 4:
        raise sheet.file.error("a distance is a line of the word distance, two labels and the metres", number)
    for label in cells[1:3]:
        if label.casefold() not in labels:
            raise sheet.file.error(f"no mark has the label {quoted(label)}", number)
    first, second = (labels[label.casefold()] for label in cells[1:3])
    metres = sheet.read(Row(number, {"": cells[3]}, []), "", "distance", lambda cell: sheet.numbers.length(cell, 1.0))
    if first == second or not metres or metres < 0:
        raise sheet.file.error("a distance is above zero, and between two different points", number)
    return Distance(first, second, metres)
