"""Where a model lies on Earth. Its own frame stays as it is; this transform stands beside it."""

from functools import lru_cache
from typing import TYPE_CHECKING

import msgspec
import numpy as np

if TYPE_CHECKING:
    from pyproj import Transformer

Geodetic = tuple[float, float, float]  # WGS 84 latitude and longitude in degrees, and height in metres


class Georeference(msgspec.Struct, frozen=True):
    """`enu_from_map` is 3 rows of 4 numbers, scale included: to metres east, north and up of `origin`.

    Heights are those of the positions or control points, whatever they are measured from. Without `heights` none were
    given, and the cameras lie at about the origin's. `outliers` are the images whose positions were found false, and
    are not among the `positions`. Deviations are standard ones, of the transform as a whole.
    """

    origin: Geodetic
    enu_from_map: list[list[float]]
    positions: int = 0
    control_points: int = 0
    heights: bool = True
    outliers: list[int] = []
    median_residual_m: float = 0.0
    deviation_m: float = 0.0  # horizontal, at the middle of the model
    scale_deviation: float = 0.0  # as a share
    tilt_deviation_deg: float = 0.0  # about the worst axis; large where the positions lie along a line
    centre: Geodetic = (0.0, 0.0, 0.0)  # of the cameras
    extent_m: float = 0.0  # of the cameras, along the ground

    @property
    def metres_per_unit(self) -> float:
        return float(np.linalg.norm(self.enu_from_map[0][:3]))

    def enu(self, xyz: np.ndarray) -> np.ndarray:
        """Of points (..., 3) of the model."""
        matrix = np.array(self.enu_from_map)
        return xyz @ matrix[:, :3].T + matrix[:, 3]

    def geodetic(self, xyz: np.ndarray) -> np.ndarray:
        """Latitude, longitude and height of points (..., 3) of the model."""
        return from_enu(self.enu(xyz), self.origin)


def to_enu(geodetic: np.ndarray, origin: Geodetic) -> np.ndarray:
    """Of latitudes, longitudes and heights (..., 3). A height of NaN is taken as the origin's."""
    latitude, longitude, height = np.reshape(geodetic, (-1, 3)).T
    height = np.where(np.isfinite(height), height, origin[2])
    enu = _topocentric(*origin).transform(longitude.tolist(), latitude.tolist(), height.tolist())
    return np.column_stack(enu).reshape(np.shape(geodetic))


def from_enu(enu: np.ndarray, origin: Geodetic) -> np.ndarray:
    east, north, up = np.reshape(enu, (-1, 3)).T.tolist()
    longitude, latitude, height = _topocentric(*origin).transform(east, north, up, direction="INVERSE")
    return np.column_stack([latitude, longitude, height]).reshape(np.shape(enu))


@lru_cache(64)
def _topocentric(latitude: float, longitude: float, height: float) -> "Transformer":
    from pyproj import Transformer  # slow to import, and most maps have no positions

    place = f"+lat_0={latitude} +lon_0={longitude} +h_0={height}"
    return Transformer.from_pipeline(
        f"+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 {place}"
    )
