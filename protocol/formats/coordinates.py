"""Convert the coordinates of a table's rows to WGS 84, and catch the mistakes that people make in them."""

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import median

from covimap.protocol.errors import CovimapError
from covimap.protocol.formats.crs import FORMS, CoordinateSystem
from covimap.protocol.formats.sheet import Row, Sheet
from covimap.protocol.formats.text import quoted
from covimap.protocol.positions import MAX_METRES
from covimap.protocol.quantities import format_length

LatLonHeight = tuple[float, float, float | None]  # latitude, longitude, height

_EARTH_RADIUS_M = 6.371e6
_FAR_M = 1000.0  # beyond any error of a receiver that has a fix
_FAR_NEARER = 20.0  # times; a correction must bring a row this much closer, and the row be this far from the rest


def distance_m(first: LatLonHeight, second: LatLonHeight) -> float:
    north, east = math.radians(first[0] - second[0]), math.radians(first[1] - second[1])
    across = math.cos(math.radians(first[0])) * math.cos(math.radians(second[0]))
    return 2 * _EARTH_RADIUS_M * math.asin(min(1.0, math.sin(north / 2) ** 2 + across * math.sin(east / 2) ** 2) ** 0.5)


def median_position(places: list[LatLonHeight]) -> LatLonHeight:
    return median(place[0] for place in places), median(place[1] for place in places), None


class Coordinates:
    """`places` holds the WGS 84 positions of the rows that have coordinates, by line.

    All are converted by one `datum_shift`: one of `shifts_in_use`, if any is meant for this system and site.
    """

    def __init__(self, sheet: Sheet, shifts_in_use: Sequence[str] = ()) -> None:
        self._sheet = sheet
        named, angles = sheet.system, {"latitude", "longitude"} <= sheet.columns.keys()
        if angles and (named is None or named.in_degrees or not {"x", "y"} <= sheet.columns.keys()):
            self._roles = "longitude", "latitude"
            self._system = named if named and named.in_degrees else CoordinateSystem()
        else:
            self._roles, self._system = ("x", "y"), named or CoordinateSystem()
        self.datum = (sheet.columns["z"].datum if "z" in sheet.columns else "") or self._system.datum
        self._given: dict[int, tuple[float, float, float | None]] = {}
        self.places: dict[int, LatLonHeight] = {}
        for row in sheet.rows:
            if any(map(row.has, self._roles)):
                if named is None and not angles:
                    cause = f"x and y need a system of coordinates in a line above them, {FORMS}"
                    raise sheet.file.error(cause, sheet.header_line or row.line)
                self._read(row)
        self.datum_shift = ""
        if self._given:
            self._convert(shifts_in_use)

    def _read(self, row: Row) -> None:
        sheet, system = self._sheet, self._system
        if system.in_degrees:
            x = sheet.read(row, self._roles[0], "longitude", lambda cell: sheet.numbers.angle(cell, "EW"))
            y = sheet.read(row, self._roles[1], "latitude", lambda cell: sheet.numbers.angle(cell, "NS"))
        else:
            x, y = (sheet.length(row, *names, system.unit_m) for names in (("x", "easting"), ("y", "northing")))
        if x is None or y is None:
            raise sheet.file.error("a coordinate is missing", row.line)
        if x == y == 0:  # what is written for a photo without a fix
            return
        x, y, height_m = x / system.unit_m, y / system.unit_m, sheet.length(row, "z", "height", system.height_unit_m)
        if abs(height_m or 0) >= MAX_METRES:
            raise sheet.file.error(f"the height {quoted(row.cells['z'])} is not on the Earth", row.line)
        self._given[row.line] = x, y, height_m

    def _convert(self, shifts_in_use: Sequence[str]) -> None:
        file, system, given = self._sheet.file, self._system, self._given
        xs, ys, heights = zip(*given.values(), strict=True)
        # A projection that is centred on the site has small numbers too, but they differ by metres.
        if not system.in_degrees and 0 < max(xs) - min(xs) < 0.5 and abs(xs[0]) <= 180 and abs(ys[0]) <= 90:
            cause = f"{xs[0]:g}, {ys[0]:g} look like degrees, but the system is {quoted(system.text)}"
            raise file.error(cause, min(given))
        middle = median(xs), median(ys), median(height or 0.0 for height in heights)
        try:
            self._operation = operation = system.operation_at(*middle, shifts_in_use)
        except CovimapError as error:
            raise file.error(str(error)) from None
        self.datum_shift = operation.datum_shift
        for line, (x, y, height_m) in given.items():
            if (place := system.to_wgs84(operation, x, y, height_m)) is None:
                words, swapped = next(iter(system.likely_mistakes(x, y).items()))
                fits = system.to_wgs84(operation, *swapped, height_m)
                cause = f"{words}{self._order()}" if fits else "is that the right system?"
                raise file.error(f"{x:.10g}, {y:.10g} lies outside {quoted(system.text)}: {cause}", line)
            self.places[line] = place
        self._refuse_swap(*middle)

    def _refuse_swap(self, x: float, y: float, height_m: float) -> None:
        """Raise CovimapError if the site lies outside its system's area, and inside with its coordinates swapped."""
        system = self._system
        given, swapped = (system.to_wgs84(self._operation, *point, height_m) for point in ((x, y), (y, x)))
        if given and swapped and not system.is_meant_for(*given[:2]) and system.is_meant_for(*swapped[:2]):
            words = next(iter(system.likely_mistakes(x, y)))
            cause = f"the rows, round {x:.10g}, {y:.10g}, lie outside {quoted(system.text)}: {words}{self._order()}"
            raise self._sheet.file.error(cause, min(self._given))

    def _order(self) -> str:
        first = "longitude" if self._system.in_degrees else "easting"
        return "" if self._sheet.header_line else f" (the {first} comes first)"

    def check(self, tagged: Mapping[int, LatLonHeight], note: Callable[[str], None]) -> None:
        """Raise CovimapError if a typing mistake explains why a row is far from its photo's position or the rest.

        `tagged` holds, for some lines, the position in the photo that they name.
        """
        file = self._sheet.file
        apart_m = {line: distance_m(self.places[line], own) for line, own in tagged.items() if line in self.places}
        for line in apart_m:
            self._refuse_mistake(line, tagged[line], _FAR_M, "its photo's own position")
        if len(self.places) > 2:
            middle = median_position(list(self.places.values()))
            spread_m = median(distance_m(place, middle) for place in self.places.values())
            for line in self.places:
                self._refuse_mistake(line, middle, max(_FAR_M, _FAR_NEARER * spread_m), "the other rows")
        if apart_m and (typical_m := median(apart_m.values())) > _FAR_M:
            note(file.say(f"the rows lie {format_length(typical_m)} from their photos' own positions; they are used"))

    def _refuse_mistake(self, line: int, expected: LatLonHeight, far_m: float, what: str) -> None:
        if (apart_m := distance_m(self.places[line], expected)) <= far_m:
            return
        x, y, height_m = self._given[line]
        for words, meant in self._system.likely_mistakes(x, y).items():
            place = self._system.to_wgs84(self._operation, *meant, height_m)
            if place and distance_m(place, expected) < min(apart_m / _FAR_NEARER, _FAR_NEARER * far_m):
                order = self._order() if meant == (y, x) else ""
                cause = f"{x:.10g}, {y:.10g} lies {format_length(apart_m)} from {what}: {words}{order}"
                raise self._sheet.file.error(cause, line)
