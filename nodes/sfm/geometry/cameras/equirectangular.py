"""A whole panorama: the plane is longitude and latitude. There is nothing to calibrate."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.deferred import seldom
from covimap.nodes.sfm.geometry.cameras.layout import CX, CY, Projected, Vector

NAMES = ("EQUIRECTANGULAR",)
COEFFICIENTS = ()
PERIOD = 2 * np.pi


def from_params(width: float, height: float) -> tuple[float, float, float, float]:
    return width / PERIOD, 2 * height / width, width / 2, height / 2


def to_params(intrinsics: np.ndarray) -> tuple[float, float]:
    return float(2 * intrinsics[CX]), float(2 * intrinsics[CY])


@seldom
def project(intrinsics: np.ndarray, x: float, y: float, z: float) -> Projected:
    """Project a direction to longitude and latitude. It is valid except at the poles, which have no longitude."""
    level2 = x * x + z * z + 1e-300
    level, length2 = np.sqrt(level2), level2 + y * y
    dip = -y / (level * length2)
    by_u, by_v = (z / level2, 0.0, -x / level2), (dip * x, level / length2, dip * z)
    return level2 > 1e-8 * length2, np.arctan2(x, z), np.arctan2(y, level), by_u, by_v


@seldom
def by_coefficient(intrinsics: np.ndarray, param: int, x: float, y: float, z: float) -> tuple[float, float]:
    return 0.0, 0.0


@seldom
def bearing(intrinsics: np.ndarray, u: float, v: float) -> Vector:
    return np.cos(v) * np.sin(u), np.sin(v), np.cos(v) * np.cos(u)
