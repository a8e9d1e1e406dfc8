"""Where a model lies on Earth. Its own frame stays as it is; this transform stands beside it."""

from functools import lru_cache
from typing import TYPE_CHECKING

import msgspec
import numpy as np

if TYPE_CHECKING:
    from pyproj import Transformer

Geodetic = tuple[float, float, float]  # WGS 84 latitude and longitude in degrees, and height in metres

_EARTH_RADIUS_M = 6_371_000


class Georeference(msgspec.Struct, frozen=True):
    """A model's similarity to metres east, north and up of `origin`: `enu_from_map`, 3 rows of 4 numbers.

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

    @property
    def enu_rotation(self) -> np.ndarray:
        """The rotation (3, 3) from the model's axes to east, north and up."""
        return np.array(self.enu_from_map)[:, :3] / self.metres_per_unit

    def enu(self, xyz: np.ndarray) -> np.ndarray:
        """Return metres east, north and up of points (..., 3) of the model."""
        matrix = np.array(self.enu_from_map)
        return xyz @ matrix[:, :3].T + matrix[:, 3]

    def geodetic(self, xyz: np.ndarray) -> np.ndarray:
        """Return the latitude, longitude and height of points (..., 3) of the model."""
        return from_enu(self.enu(xyz), self.origin)

    def gap_m(self, other: "Georeference") -> float:
        """Return a rough lower bound on the ground distance between two models' cameras."""
        from_here = np.radians(np.subtract(other.centre, self.centre)[:2])
        north, east = from_here[0], ((from_here[1] + np.pi) % (2 * np.pi) - np.pi) * np.cos(np.radians(self.centre[0]))
        return float(_EARTH_RADIUS_M * np.hypot(north, east)) - self.extent_m - other.extent_m

    def heading_deg(self, cam_from_world: np.ndarray) -> float:
        """Return a camera's heading, clockwise from north. A nadir image heads where its top points."""
        right, down, forward = cam_from_world[:, :3] @ self.enu_rotation.T
        east, north, _ = forward + forward[2] * down if abs(right[2]) < 0.5 else forward
        return float(np.degrees(np.arctan2(east, north)) % 360)


class Place(msgspec.Struct):
    """What `status` says of a `Georeference`, at the middle of the cameras. `false_images` names the first few."""

    latitude: float
    longitude: float
    height_m: float | None
    extent_m: float
    metres_per_unit: float
    positions: int
    control_points: int
    false_positions: int
    false_images: list[str]
    median_residual_m: float
    deviation_m: float
    scale_deviation: float
    tilt_deviation_deg: float
    origin: Geodetic
    enu_from_map: list[list[float]]

    @classmethod
    def of(cls, world: Georeference, false_images: list[str]) -> "Place":
        latitude, longitude, height = world.centre
        same = {name: getattr(world, name) for name in cls.__struct_fields__ if hasattr(world, name)}
        height_m = height if world.heights else None
        return cls(
            latitude, longitude, height_m, false_positions=len(world.outliers), false_images=false_images, **same
        )


def to_enu(geodetic: np.ndarray, origin: Geodetic) -> np.ndarray:
    """Convert latitudes, longitudes and heights (..., 3) to east, north and up. A NaN height is the origin's."""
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
