"""A pinhole with Brown's radial and tangential distortion."""

import numpy as np

from covimap.nodes.common.compilation.jit import inner
from covimap.nodes.geometry.cameras.layout import DISTORTION, Projected, Vector

NAMES = ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV")
COEFFICIENTS = ("k1", "k2", "p1", "p2")
K1, K2, P1, P2 = range(DISTORTION, DISTORTION + 4)


@inner
def _distort(lens: np.ndarray, x: float, y: float) -> tuple[float, float, float, float, float]:
    """The distorted (x, y), and its derivatives dx/dx, dx/dy = dy/dx and dy/dy."""
    r2, p1, p2 = x * x + y * y, lens[P1], lens[P2]
    gain, bend = 1 + r2 * (lens[K1] + r2 * lens[K2]), 2 * lens[K1] + 4 * lens[K2] * r2
    return (
        x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
        y * gain + 2 * p2 * x * y + p1 * (r2 + 2 * y * y),
        gain + bend * x * x + 2 * p1 * y + 6 * p2 * x,
        bend * x * y + 2 * p1 * x + 2 * p2 * y,
        gain + bend * y * y + 2 * p2 * x + 6 * p1 * y,
    )


@inner
def project(lens: np.ndarray, x: float, y: float, z: float) -> Projected:
    """Valid in front of the camera, and up to where the distortion folds the picture back on itself."""
    inverse = 1 / max(z, 1e-9)
    x, y = x * inverse, y * inverse
    u, v, xx, xy, yy = _distort(lens, x, y)
    valid = (z > 1e-9) & (xx > 0) & (xx * yy > xy * xy)
    xx, xy, yy = xx * inverse, xy * inverse, yy * inverse
    return valid, u, v, (xx, xy, -xx * x - xy * y), (xy, yy, -xy * x - yy * y)


@inner
def by_coefficient(lens: np.ndarray, term: int, x: float, y: float, z: float) -> tuple[float, float]:
    x, y = x / z, y / z
    r2 = x * x + y * y
    if term == P1:
        return 2 * x * y, r2 + 2 * y * y
    if term == P2:
        return r2 + 2 * x * x, 2 * x * y
    gain = r2 if term == K1 else r2 * r2
    return x * gain, y * gain


@inner
def bearing(lens: np.ndarray, u: float, v: float) -> Vector:
    x, y = u, v
    for _ in range(20):  # Newton's method
        distorted_x, distorted_y, xx, xy, yy = _distort(lens, x, y)
        ex, ey, determinant = u - distorted_x, v - distorted_y, xx * yy - xy * xy
        if ex * ex + ey * ey < 1e-16 or determinant < 1e-9:
            break
        x, y = x + (yy * ex - xy * ey) / determinant, y + (xx * ey - xy * ex) / determinant
    z = 1 / np.sqrt(x * x + y * y + 1)
    return x * z, y * z, z
