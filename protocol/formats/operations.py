"""The one coordinate operation between a system and WGS 84 that serves a site, in both directions.

A national datum has several published shifts to WGS 84, which differ by up to metres. Left to itself, PROJ picks one
for each point and each direction. So one is chosen for the site, and its name is stored with what it converted.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pyproj import CRS, Transformer
from pyproj.crs import CoordinateOperation
from pyproj.exceptions import ProjError
from pyproj.transformer import TransformerGroup

from covimap.protocol.formats.text import quoted

_AREA_MARGIN_DEG = 1.0  # a site at the edge of an area is surveyed in its system all the same
_SAME_DEG = 1e-8  # about a millimetre


@dataclass(frozen=True)
class Operation:
    """Coordinates are easting and northing, or longitude and latitude. They are infinite where it is not defined."""

    transformer: Transformer

    @property
    def datum_shift(self) -> str:
        """The name of the steps that change the datum, as EPSG has it. It is empty for a system on WGS 84."""
        return _shift_name(self.transformer)

    def to_wgs84(self, *coordinates: float) -> tuple[float, ...]:
        x, y, *z = coordinates
        return self.transformer.transform(x, y, z[0]) if z else self.transformer.transform(x, y)

    def from_wgs84(self, longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
        """Return the coordinates (2, n) that `to_wgs84` takes to these angles (n,).

        PROJ's own inverse misses them by up to centimetres, since a plane shift takes the height as 0 on whichever
        ellipsoid it starts from. One step of fixed-point iteration removes that.
        """
        transform = self.transformer.transform
        x, y = transform(longitude.tolist(), latitude.tolist(), direction="INVERSE")
        near_longitude, near_latitude = transform(x, y)
        first, again = np.array([x, y]), np.array(transform(near_longitude, near_latitude, direction="INVERSE"))
        with np.errstate(invalid="ignore"):
            return first + (first - again)


class Operations:
    """All the operations from one system to WGS 84. Raises ValueError with the cause if there is none."""

    def __init__(self, crs: CRS) -> None:
        self._crs, self._wgs84 = (crs, 4979) if crs.is_geocentric else (crs.to_2d(), 4326)
        try:
            self._any = Transformer.from_crs(self._crs, self._wgs84, always_xy=True)
        except ProjError:
            own = self._crs.coordinate_operation
            raise ValueError((own and _missing_grids(own)) or "cannot be converted to latitude and longitude") from None

    def at_coordinates(self, site: Sequence[float], in_use: Sequence[str] = ()) -> Operation:
        """Return the operation for a site that is given in the system's own coordinates.

        That is the first of the datum shifts `in_use` that is meant for the site, or else the one that PROJ, and so a
        GIS, takes there on its way to WGS 84. Raises ValueError if a shift in use needs a grid that is missing.
        """
        longitude, latitude, *_ = Operation(self._any).to_wgs84(*site)
        chosen = self._any
        with suppress(ProjError):  # there is nothing to choose from
            chosen = self._any.get_last_used_operation()
        if self._crs.is_bound:  # it spells out its own shift, which gets a name if it is a published one
            for published in self._published().transformers:
                if math.dist(Operation(published).to_wgs84(*site)[:2], (longitude, latitude)) < _SAME_DEG:
                    return Operation(published)
        elif in_use and math.isfinite(latitude):
            chosen = self._named(in_use, latitude, longitude) or chosen
        return Operation(chosen)

    def at_place(self, latitude: float, longitude: float, in_use: Sequence[str] = ()) -> Operation:
        """Return the operation for a site that is given on WGS 84. See `at_coordinates`."""
        return self.at_coordinates(self._any.transform(longitude, latitude, direction="INVERSE"), in_use)

    def _named(self, names: Sequence[str], latitude: float, longitude: float) -> Transformer | None:
        group = self._published()
        published: list[Transformer | CoordinateOperation] = [*group.transformers, *group.unavailable_operations]
        for name in names:
            for known in published:
                area = known.area_of_use
                if _shift_name(known) == name and (area is None or is_within(area.bounds, latitude, longitude)):
                    if isinstance(known, Transformer):
                        return known
                    raise ValueError(f"is tied to this map by {name}, which {_missing_grids(known)}")
        return None

    def _published(self) -> TransformerGroup:
        with warnings.catch_warnings(action="ignore"):  # of grids that are not installed
            crs = self._crs.source_crs if self._crs.is_bound else self._crs
            return TransformerGroup(crs, self._wgs84, always_xy=True)


def is_within(bounds: Sequence[float], latitude: float, longitude: float, margin_deg: float = _AREA_MARGIN_DEG) -> bool:
    """Return whether a place lies in an area of use (west, south, east, north), or so many degrees of arc from it."""
    west, south, east, north = bounds
    margin = margin_deg / max(math.cos(math.radians(latitude)), 0.05)
    across = (longitude - west + margin) % 360 <= ((east - west) % 360 or 360) + 2 * margin
    return across and south - margin_deg <= latitude <= north + margin_deg


def _shift_name(operation: Transformer | CoordinateOperation) -> str:
    names = (step.name for step in operation.operations or () if step.type_name != "Conversion")
    return " + ".join(name for name in names if not name.startswith("Null "))


def _missing_grids(operation: CoordinateOperation) -> str:
    names = " and ".join(quoted(grid.short_name) for grid in operation.grids if not grid.available)
    return names and f"needs the grid {names}, which is not installed; put it into PROJ's data folder"
