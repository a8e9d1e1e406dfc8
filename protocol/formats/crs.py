"""Coordinate systems: find one in a line of text, and bring its coordinates to WGS 84."""

import re
from collections.abc import Sequence

import pyproj

from covimap.protocol.errors import CovimapError
from covimap.protocol.formats.operations import Operation, Operations, is_within
from covimap.protocol.formats.text import quoted
from covimap.protocol.positions import Datum

FORMS = "such as EPSG:4326, WGS84 UTM 32N or a PROJ string"

_GAP = r"[\s,;|/_\"-]*"
_WKT = re.compile(r"\b(GEOGCS|PROJCS|GEOCCS|COMPD_CS|GEOGCRS|GEODCRS|PROJCRS|COMPOUNDCRS|BOUNDCRS)\[.*\]")
_PROJ = re.compile(r"\+(proj|init)=.*", re.I)
_CODE = re.compile(r"\b(EPSG|ESRI)[\s:,;=]*(\d+)(?:\s*\+\s*(?:EPSG:)?(\d+))?", re.I)
_UTM = re.compile(rf"(?:WGS{_GAP}(?:19)?84{_GAP})?UTM{_GAP}(?:zone{_GAP})?(\d{{1,9}})\s*(north|south|[A-Z])?", re.I)
_DEGREES = re.compile(rf"WGS{_GAP}(19)?84", re.I)
_LABEL = re.compile(r"^(crs|srs|projection|coordinate ?system)\s*[:=,;\t]\s*", re.I)
_MAX_CHARACTERS = 20_000  # several times the longest WKT
_AREA_MARGIN_DEG = 8.0  # countries use one zone well beyond its edges
_UTM_EASTINGS_M = (-4e5, 1.4e6)
_WGS84_AXIS_M = 6_378_137  # also that of GRS 80, whose heights are the same


def strip_decoration(line: str) -> str:
    """Return the line without what a comment, a label or a spreadsheet adds."""
    return _LABEL.sub("", line.strip().strip("#\"',;| \t")).strip("\"' ")


def is_crs(line: str) -> bool:
    """Return whether the line is meant as a coordinate system, and as nothing else."""
    text = strip_decoration(line)
    if any(form.match(text) for form in (_WKT, _PROJ)) or re.fullmatch(r"[\w() ]+ / UTM zone \d+[NS]", text):
        return True
    return any(form.fullmatch(text) for form in (_CODE, _UTM, _DEGREES))


def mentioned_crs(line: str) -> str | None:
    """Return an EPSG or ESRI code that stands among other words, as in a title."""
    return found[0] if (found := _CODE.search(line)) else None


def parse_crs(text: str) -> pyproj.CRS:
    """Parse an EPSG code, `WGS84 UTM 54N`, a PROJ string or WKT. Raises CovimapError with the cause."""
    given = definition = strip_decoration(text)
    if _PROJ.match(given):
        definition = re.sub(r"(?<![\s,;|\"])[\s,;|\"]+\+", " +", given)
    elif code := _CODE.fullmatch(given):
        definition = f"{code[1].upper()}:{code[2]}" + (f"+{code[3]}" if code[3] else "")
    elif utm := _UTM.fullmatch(given):
        if not utm[2] or not 1 <= int(utm[1]) <= 60:
            raise CovimapError(f"{quoted(given)} needs a zone from 1 to 60, and N or S for its hemisphere")
        letter = utm[2][0].upper()  # any other than N and S is a band of latitude, lettered from the south
        definition = f"EPSG:{(32700 if letter == 'S' or letter < 'N' else 32600) + int(utm[1])}"
    elif _DEGREES.fullmatch(given):
        definition = "EPSG:4326"
    try:
        is_readable = len(given) <= _MAX_CHARACTERS and is_crs(given)
        crs = _with_known_projection(pyproj.CRS.from_user_input(definition)) if is_readable else None
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected or crs.is_geocentric):
        raise CovimapError(f"{quoted(given)} is no known system of coordinates on the Earth; give one {FORMS}")
    return crs


def _with_known_projection(crs: pyproj.CRS) -> pyproj.CRS:
    """Return the system, with its projection taken from its code if the WKT has a name for it that PROJ lacks."""
    plain = (crs.source_crs if crs.is_bound else None) or crs
    projection, code = plain.coordinate_operation, plain.to_json_dict().get("id")
    if projection is None or projection.is_instantiable or code is None:
        return crs
    coded = pyproj.CRS.from_authority(code["authority"], code["code"])
    if not crs.is_bound:
        return coded
    return pyproj.CRS.from_json_dict(crs.to_json_dict() | {"source_crs": coded.to_json_dict()})


class CoordinateSystem:
    """x is the easting or longitude and y the northing or latitude, whatever order the system's authority has.

    Heights are only brought to metres: from the system's vertical unit, or failing that from its horizontal one.
    """

    def __init__(self, text: str = "EPSG:4326") -> None:
        self.text = strip_decoration(text)
        self._crs = crs = parse_crs(text)
        self.in_degrees, self.geocentric = crs.is_geographic, crs.is_geocentric
        axes = crs.axis_info
        self.unit_m = 1.0 if self.in_degrees else axes[0].unit_conversion_factor
        self.height_unit_m = axes[2].unit_conversion_factor if len(axes) > 2 else self.unit_m
        over_wgs84 = len(axes) > 2 and crs.ellipsoid is not None and crs.ellipsoid.semi_major_metre == _WGS84_AXIS_M
        self.datum: Datum = "sea" if crs.is_compound else "ellipsoid" if over_wgs84 else ""
        try:
            self._operations = Operations(crs)
        except ValueError as error:
            raise CovimapError(f"{quoted(self.text)} {error}") from None
        self._utm_zone = crs.utm_zone
        self._area = area.bounds if (area := crs.area_of_use) else None

    def is_named_by(self, text: str) -> bool:
        """Return whether the text is this system in any spelling. Raises CovimapError if it is none."""
        return strip_decoration(text) == self.text or self._crs.equals(parse_crs(text), ignore_axis_order=True)

    def operation_at(self, x: float, y: float, height_m: float | None, in_use: Sequence[str]) -> Operation:
        """Return the operation for the site round this point. Raises CovimapError with the cause."""
        try:
            return self._operations.at_coordinates(self._point(x, y, height_m), in_use)
        except ValueError as error:
            raise CovimapError(f"{quoted(self.text)} {error}") from None

    def _point(self, x: float, y: float, height_m: float | None) -> tuple[float, ...]:
        if self.geocentric:
            return x, y, height_m or 0.0
        return x - 360 if self.in_degrees and 180 < x <= 360 else x, y

    def to_wgs84(
        self, operation: Operation, x: float, y: float, height_m: float | None
    ) -> tuple[float, float, float | None] | None:
        """Return latitude, longitude and height, or None for a point that the system is not meant for."""
        longitude, latitude, *height = operation.to_wgs84(*self._point(x, y, height_m))
        if self.geocentric:
            return (latitude, longitude, height[0]) if abs(height[0]) < 1e5 else None
        if not (abs(latitude) <= 90 and abs(longitude) <= 180):
            return None
        if self._area and not self.in_degrees and not is_within(self._area, latitude, longitude, _AREA_MARGIN_DEG):
            return None
        if self._utm_zone and not _UTM_EASTINGS_M[0] < x * self.unit_m < _UTM_EASTINGS_M[1]:
            return None
        return latitude, longitude, height_m

    def is_meant_for(self, latitude: float, longitude: float) -> bool:
        return self._area is None or is_within(self._area, latitude, longitude)

    def likely_mistakes(self, x: float, y: float) -> dict[str, tuple[float, float]]:
        """Return the coordinates that may have been meant, by the description of the mistake."""
        if self.in_degrees:
            return {
                "latitude and longitude are swapped": (y, x),
                "the longitude has the wrong sign": (-x, y),
                "the latitude has the wrong sign": (x, -y),
            }
        likely_mistakes = {"easting and northing are swapped": (y, x)}
        if self._utm_zone:
            other = y + (1e7 if self._utm_zone.endswith("S") else -1e7) / self.unit_m
            likely_mistakes["the zone is of the other hemisphere (S means south, not the band)"] = (x, other)
        return likely_mistakes
