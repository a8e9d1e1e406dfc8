"""A pinhole with Brown's radial and tangential distortion. The radial gain may be a ratio of polynomials."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.deferred import inner
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, Projected, Vector

NAMES = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV")
COEFFICIENTS = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
K1, K2, P1, P2, K3, K4, K5, K6 = range(DISTORTION, DISTORTION + 8)
PERIOD = 0.0


@inner
def _polynomial(a: float, b: float, c: float, r2: float) -> tuple[float, float]:
    """Return 1 + a r2 + b r2^2 + c r2^3, and twice its derivative by the squared radius r2."""
    return 1 + r2 * (a + r2 * (b + r2 * c)), 2 * a + r2 * (4 * b + r2 * 6 * c)


@inner
def _distort(intrinsics: np.ndarray, x: float, y: float) -> tuple[float, float, float, float, float]:
    """Return the distorted (x, y), and its derivatives dx/dx, dx/dy = dy/dx and dy/dy."""
    r2, p1, p2 = x * x + y * y, intrinsics[P1], intrinsics[P2]
    gain, bend = _polynomial(intrinsics[K1], intrinsics[K2], intrinsics[K3], r2)
    if intrinsics[K4] != 0 or intrinsics[K5] != 0 or intrinsics[K6] != 0:
        below, below_bend = _polynomial(intrinsics[K4], intrinsics[K5], intrinsics[K6], r2)
        gain, bend = gain / below, (bend - gain / below * below_bend) / below
    return (
        x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
        y * gain + 2 * p2 * x * y + p1 * (r2 + 2 * y * y),
        gain + bend * x * x + 2 * p1 * y + 6 * p2 * x,
        bend * x * y + 2 * p1 * x + 2 * p2 * y,
        gain + bend * y * y + 2 * p2 * x + 6 * p1 * y,
    )


@inner
def project(intrinsics: np.ndarray, x: float, y: float, z: float) -> Projected:
    """Project a direction to the plane. It is valid in front of the camera, while the distortion is one-to-one."""
    inverse = 1 / max(z, 1e-9)
    x, y = x * inverse, y * inverse
    u, v, xx, xy, yy = _distort(intrinsics, x, y)
    valid = (z > 1e-9) & (xx > 0) & (xx * yy > xy * xy)
    xx, xy, yy = xx * inverse, xy * inverse, yy * inverse
    return valid, u, v, (xx, xy, -xx * x - xy * y), (xy, yy, -xy * x - yy * y)


@inner
def by_coefficient(intrinsics: np.ndarray, param: int, x: float, y: float, z: float) -> tuple[float, float]:
    x, y = x / z, y / z
    r2 = x * x + y * y
    if param == P1:
        return 2 * x * y, r2 + 2 * y * y
    if param == P2:
        return r2 + 2 * x * x, 2 * x * y
    below, _ = _polynomial(intrinsics[K4], intrinsics[K5], intrinsics[K6], r2)
    power = r2 if param in (K1, K4) else r2 * r2 if param in (K2, K5) else r2 * r2 * r2
    if param <= K3:
        gain = power / below
    else:
        gain = -power * _polynomial(intrinsics[K1], intrinsics[K2], intrinsics[K3], r2)[0] / below**2
    return x * gain, y * gain


@inner
def bearing(intrinsics: np.ndarray, u: float, v: float) -> Vector:
    x, y = u, v
    for _ in range(20):  # Newton's method
        distorted_x, distorted_y, xx, xy, yy = _distort(intrinsics, x, y)
        ex, ey, determinant = u - distorted_x, v - distorted_y, xx * yy - xy * xy
        if ex * ex + ey * ey < 1e-16 or determinant < 1e-9:
            break
        x, y = x + (yy * ex - xy * ey) / determinant, y + (xx * ey - xy * ex) / determinant
    z = 1 / np.sqrt(x * x + y * y + 1)
    return x * z, y * z, z
