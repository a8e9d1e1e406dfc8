"""Coordinate systems: find one in a line of text, and bring its coordinates to WGS 84."""

import math
import re
from typing import TYPE_CHECKING

from covimap.protocol.errors import CovimapError
from covimap.protocol.geofiles.text import quoted
from covimap.protocol.positions import Datum

if TYPE_CHECKING:
    import pyproj

FORMS = "such as EPSG:4326, WGS84 UTM 32N or a PROJ string"

_GAP = r"[\s,;|/_\"-]*"
_WKT = re.compile(r"\b(GEOGCS|PROJCS|GEOCCS|COMPD_CS|GEOGCRS|GEODCRS|PROJCRS|COMPOUNDCRS|BOUNDCRS)\[.*\]")
_PROJ = re.compile(r"\+(proj|init)=.*", re.I)
_CODE = re.compile(r"\b(EPSG|ESRI)[\s:,;=]*(\d+)(?:\s*\+\s*(?:EPSG:)?(\d+))?", re.I)
_UTM = re.compile(rf"(?:WGS{_GAP}(?:19)?84{_GAP})?UTM{_GAP}(?:zone{_GAP})?(\d+)\s*(north|south|[A-Z])?", re.I)
_DEGREES = re.compile(rf"WGS{_GAP}(19)?84", re.I)
_LABEL = re.compile(r"^(crs|srs|projection|coordinate ?system)\s*[:=,;\t]\s*", re.I)
_AREA_MARGIN_DEG = 8.0  # countries use one zone well beyond its edges
_UTM_EASTINGS_M = (-4e5, 1.4e6)


def bare(line: str) -> str:
    """Without what a comment, a label or a spreadsheet adds."""
    return _LABEL.sub("", line.strip().strip("#\"',;| \t")).strip("\"' ")


def is_crs(line: str) -> bool:
    """Whether the line is meant as a coordinate system, and as nothing else."""
    text = bare(line)
    if any(form.match(text) for form in (_WKT, _PROJ)) or re.fullmatch(r"[\w() ]+ / UTM zone \d+[NS]", text):
        return True
    return any(form.fullmatch(text) for form in (_CODE, _UTM, _DEGREES))


def mentioned_crs(line: str) -> str | None:
    """A code among other words, as in a title."""
    return found[0] if (found := _CODE.search(line)) else None


def parse_crs(text: str) -> "pyproj.CRS":
    """An EPSG code, `WGS84 UTM 54N`, a PROJ string or WKT. Raises CovimapError with the cause."""
    import pyproj

    given = definition = bare(text)
    if _PROJ.match(given):
        definition = re.sub(r"[\s,;|\"]+\+", " +", given)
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
        crs = pyproj.CRS.from_user_input(definition) if is_crs(given) else None
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_geographic or crs.is_projected or crs.is_geocentric):
        raise CovimapError(f"{quoted(given)} is no known system of coordinates on the Earth; give one {FORMS}")
    return crs


class System:
    """x is the easting or longitude and y the northing or latitude, whatever order the system's authority has.

    Heights are only brought to metres: from the system's vertical unit, or failing that from its horizontal one.
    """

    def __init__(self, text: str = "EPSG:4326") -> None:
        import pyproj

        self.text = bare(text)
        self._crs = crs = parse_crs(text)
        self.in_degrees, self.geocentric = crs.is_geographic, crs.is_geocentric
        axes = crs.axis_info
        self.unit_m = 1.0 if self.in_degrees else axes[0].unit_conversion_factor
        self.height_unit_m = axes[2].unit_conversion_factor if len(axes) > 2 else self.unit_m
        self.datum: Datum = "sea" if crs.is_compound else "ellipsoid" if len(axes) > 2 else ""
        try:
            ends = (crs, 4979) if self.geocentric else (crs.to_2d(), 4326)
            self._transformer = pyproj.Transformer.from_crs(*ends, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise CovimapError(f"{quoted(self.text)} cannot be converted to latitude and longitude") from None
        self._utm_zone = crs.utm_zone
        self._area = area.bounds if crs.is_projected and (area := crs.area_of_use) else None

    def same_as(self, other: "System") -> bool:
        return self._crs.equals(other._crs, ignore_axis_order=True)

    def to_wgs84(self, x: float, y: float, height_m: float | None) -> tuple[float, float, float | None] | None:
        """Latitude, longitude and height. None for a point that the system is not meant for."""
        if self.geocentric:
            longitude, latitude, height = self._transformer.transform(x, y, height_m or 0.0)
            return (latitude, longitude, height) if abs(height) < 1e5 else None
        if self.in_degrees and 180 < x <= 360:
            x -= 360
        longitude, latitude = self._transformer.transform(x, y)
        if not (abs(latitude) <= 90 and abs(longitude) <= 180 and self._covers(latitude, longitude)):
            return None
        if self._utm_zone and not _UTM_EASTINGS_M[0] < x * self.unit_m < _UTM_EASTINGS_M[1]:
            return None
        return latitude, longitude, height_m

    def _covers(self, latitude: float, longitude: float) -> bool:
        if self._area is None:
            return True
        west, south, east, north = self._area
        margin = _AREA_MARGIN_DEG / max(math.cos(math.radians(latitude)), 0.05)
        width = east - west if east > west else east - west + 360
        within = (longitude - west + margin) % 360 <= width + 2 * margin
        return within and south - _AREA_MARGIN_DEG <= latitude <= north + _AREA_MARGIN_DEG

    def slips(self, x: float, y: float) -> dict[str, tuple[float, float]]:
        """What may have been meant, by the words for the slip."""
        if self.in_degrees:
            return {
                "latitude and longitude are swapped": (y, x),
                "the longitude has the wrong sign": (-x, y),
                "the latitude has the wrong sign": (x, -y),
            }
        slips = {"easting and northing are swapped": (y, x)}
        if self._utm_zone:
            other = y + (1e7 if self._utm_zone.endswith("S") else -1e7) / self.unit_m
            slips["the zone is of the other hemisphere (S means south, not the band)"] = (x, other)
        return slips
