"""Refine one pose, and its focal length if asked, against fixed points."""

from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.projection import by_param, linearise
from covimap.nodes.sfm.geometry.transforms import by_pose, centres, stepped, transform

_ITERATIONS = 10  # a bound on the work; it stops once the steps are small


class FocalPrior(NamedTuple):
    """A log-normal prior on a focal length, with the standard deviation of its logarithm."""

    likeliest_px: float
    spread: float

    def normal_equation(self, focal_px: float) -> np.ndarray:
        """Return what the prior adds to the normal matrix and to the gradient, at this focal length."""
        slope = 1 / (self.spread * focal_px)
        return slope * np.array([slope, np.log(focal_px / self.likeliest_px) / self.spread])


def refine_pose(
    pose: np.ndarray,
    intrinsics: np.ndarray,
    xyz: np.ndarray,
    xy: np.ndarray,
    weight: np.ndarray,
    loss_scale: float,
    focal: bool,
    prior: FocalPrior | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return `cam_from_world` and the intrinsics after Gauss-Newton under a Cauchy loss, from a nearly right pose.

    World points `xyz` (n, 3) are seen at `xy` (n, 2). `weight` (n,) is 1 / noise, and `loss_scale` is in that noise.
    """
    size, intrinsics = 6 + focal, intrinsics.copy()
    for _ in range(_ITERATIONS if len(xyz) > 3 else 0):
        system = _normal_equations(pose, intrinsics, xyz, xy, weight, loss_scale)
        if prior is not None:
            system[6, 6:] += prior.normal_equation(intrinsics[FOCAL])
        matrix, gradient = system[:size, :size], system[:size, 7]
        step = -np.linalg.solve(matrix + np.diag(1e-7 * matrix.diagonal() + 1e-12), gradient)
        if not np.isfinite(step).all() or (focal and abs(step[6]) > intrinsics[FOCAL] / 2):
            break
        pose = stepped(pose[None], step[None, :6])[0]
        intrinsics[FOCAL] += step[6:].sum()
        if -step @ gradient < 1e-4 * len(xyz):  # it moved the pixels by about a hundredth of their noise
            break
    return pose, intrinsics


def pose_deviation_deg(
    pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray, xy: np.ndarray, weight: np.ndarray, prior: FocalPrior
) -> float:
    """Return the standard deviation of a pose whose focal length is free, against fixed points and at nominal noise.

    It is the larger of the rotation's and the position's, which is taken as an angle seen from the points.
    """
    matrix = _normal_equations(pose, intrinsics, xyz, xy, weight, np.inf)[:7, :7]
    matrix[6, 6] += prior.normal_equation(intrinsics[FOCAL])[0]
    covariance = np.linalg.pinv(matrix, hermitian=True)
    distance = np.median(np.linalg.norm(xyz - centres(pose), axis=1))
    turn, shift = (np.linalg.eigvalsh(covariance[block, block])[-1] for block in (slice(0, 3), slice(3, 6)))
    return float(np.degrees(np.sqrt(max(turn, shift / distance**2))))


@kernel
def _normal_equations(
    pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray, xy: np.ndarray, weight: np.ndarray, loss_scale: float
) -> np.ndarray:
    """Return J' W J (8, 8), where J's columns are rotation, translation, focal length and the residual itself."""
    system, rows = np.zeros((8, 8)), np.empty((2, 8))
    for n in range(len(xyz)):
        x, y, z = transform(pose, xyz[n, 0], xyz[n, 1], xyz[n, 2])
        valid, rows[0, 7], rows[1, 7], du, dv = linearise(intrinsics, x, y, z, xy[n, 0], xy[n, 1])
        if not valid:
            continue
        rows[0, 6], rows[1, 6] = by_param(intrinsics, FOCAL, x, y, z)
        for r, d in enumerate((du, dv)):
            rows[r, 0], rows[r, 1], rows[r, 2], rows[r, 3], rows[r, 4], rows[r, 5] = by_pose(x, y, z, d)
        w = weight[n] ** 2
        w /= 1 + w * (rows[0, 7] ** 2 + rows[1, 7] ** 2) / loss_scale**2
        for r in range(8):
            for s in range(8):
                system[r, s] += w * (rows[0, r] * rows[0, s] + rows[1, r] * rows[1, s])
    return system
