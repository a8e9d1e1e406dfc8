"""Steps for kernels that triangulate a point: intersect two rays, then Gauss-Newton on all reprojection errors."""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner
from covimap.nodes.sfm.geometry.cameras.layout import Vector
from covimap.nodes.sfm.geometry.cameras.projection import linearise
from covimap.nodes.sfm.geometry.transforms import rotate_back, transform

# A point's normal equations: xx, xy, xz, yy, yz and zz of the matrix, then the gradient.
Normal = tuple[float, float, float, float, float, float, float, float, float]
NO_OBSERVATIONS: Normal = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@inner
def dot(p: Vector, q: Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@inner
def intersect(origin: Vector, ray: Vector, other_origin: Vector, other_ray: Vector) -> tuple[bool, Vector]:
    """Return whether two unit rays come closest in front of both origins, and the point between them there."""
    cosine = dot(ray, other_ray)
    baseline = (other_origin[0] - origin[0], other_origin[1] - origin[1], other_origin[2] - origin[2])
    near = (dot(baseline, ray) - cosine * dot(baseline, other_ray)) / (1 - cosine**2)
    far = cosine * near - dot(baseline, other_ray)
    share = near / (near + far)  # the nearer camera gets the smaller part of the gap
    return near > 0 and far > 0, (
        (1 - share) * (origin[0] + near * ray[0]) + share * (other_origin[0] + far * other_ray[0]),
        (1 - share) * (origin[1] + near * ray[1]) + share * (other_origin[1] + far * other_ray[1]),
        (1 - share) * (origin[2] + near * ray[2]) + share * (other_origin[2] + far * other_ray[2]),
    )


@inner
def add_observation(
    normal: Normal, at: Vector, intrinsics: np.ndarray, pose: np.ndarray, xy: np.ndarray, weight: float, scale_px: float
) -> Normal:
    """Return the normal equations of the world point `at` with one more observation, under a Cauchy loss."""
    x, y, z = transform(pose, at[0], at[1], at[2])
    valid, ru, rv, du, dv = linearise(intrinsics, x, y, z, xy[0], xy[1])
    if not valid:
        return normal
    xx, xy_, xz, yy, yz, zz, gx, gy, gz = normal
    w = weight**2 / (1 + weight**2 * (ru * ru + rv * rv) / scale_px**2)
    for residual, row in ((ru, du), (rv, dv)):
        jx, jy, jz = rotate_back(pose, row[0], row[1], row[2])
        xx, xy_, xz = xx + w * jx * jx, xy_ + w * jx * jy, xz + w * jx * jz
        yy, yz, zz = yy + w * jy * jy, yz + w * jy * jz, zz + w * jz * jz
        gx, gy, gz = gx + w * jx * residual, gy + w * jy * residual, gz + w * jz * residual
    return xx, xy_, xz, yy, yz, zz, gx, gy, gz


@inner
def step(normal: Normal, at: Vector) -> tuple[bool, Vector]:
    """Return whether another step is worth taking, and the point after this one. Parallel rays leave it as it is."""
    xx, xy, xz, yy, yz, zz, gx, gy, gz = normal
    c0, c1, c2 = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    c3, c4, c5 = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    determinant = xx * c0 + xy * c1 + xz * c2
    if not determinant > 1e-12 * (xx + yy + zz) ** 3:
        return False, at
    dx = (c0 * gx + c1 * gy + c2 * gz) / determinant
    dy = (c1 * gx + c3 * gy + c4 * gz) / determinant
    dz = (c2 * gx + c4 * gy + c5 * gz) / determinant
    gained = dx * gx + dy * gy + dz * gz
    return gained >= 1e-2, (at[0] - dx, at[1] - dy, at[2] - dz)  # a tenth of the noise, squared
