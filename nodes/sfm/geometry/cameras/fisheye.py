"""Kannala and Brandt's fisheye: the radius is an odd polynomial of the angle off the axis, even past 90 degrees."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.deferred import inner, seldom
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, Projected, Vector

NAMES = ("OPENCV_FISHEYE",)
COEFFICIENTS = ("k1", "k2", "k3", "k4")
K1, K2, K3, K4 = range(DISTORTION, DISTORTION + 4)
PERIOD = 0.0


@inner
def _radius(intrinsics: np.ndarray, angle: float) -> tuple[float, float]:
    """Return the radius in the plane at an angle off the axis, and its derivative by the angle."""
    t = angle * angle
    return (
        angle * (1 + t * (intrinsics[K1] + t * (intrinsics[K2] + t * (intrinsics[K3] + t * intrinsics[K4])))),
        1 + t * (3 * intrinsics[K1] + t * (5 * intrinsics[K2] + t * (7 * intrinsics[K3] + t * 9 * intrinsics[K4]))),
    )


@seldom
def project(intrinsics: np.ndarray, x: float, y: float, z: float) -> Projected:
    """Project a direction to the plane. It is valid while the radius grows with the angle."""
    off_axis = np.sqrt(x * x + y * y + 1e-16 * z * z + 1e-300)
    angle = np.arctan2(off_axis, z)
    radius, slope = _radius(intrinsics, angle)
    gain, slope = radius / off_axis, slope / (off_axis * off_axis + z * z)
    bend = (slope * z - gain) / (off_axis * off_axis)
    by_u, by_v = (gain + bend * x * x, bend * x * y, -slope * x), (bend * x * y, gain + bend * y * y, -slope * y)
    return (slope > 0) & (radius > 0) & (angle < 3.1), x * gain, y * gain, by_u, by_v


@seldom
def by_coefficient(intrinsics: np.ndarray, param: int, x: float, y: float, z: float) -> tuple[float, float]:
    off_axis = np.sqrt(x * x + y * y + 1e-300)
    gain = np.arctan2(off_axis, z) ** (2 * (param - K1) + 3) / off_axis
    return x * gain, y * gain


@seldom
def bearing(intrinsics: np.ndarray, u: float, v: float) -> Vector:
    angle = goal = np.sqrt(u * u + v * v + 1e-300)
    for _ in range(20):  # Newton's method
        radius, slope = _radius(intrinsics, angle)
        if abs(goal - radius) < 1e-10 or slope < 1e-6:
            break
        angle += (goal - radius) / slope
    across = np.sin(angle) / goal
    return u * across, v * across, np.cos(angle)
