"""Triangulate a control point that a person marked in several images, perhaps not always on the same spot."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.projection import bearings, by_param, linearise
from covimap.nodes.sfm.geometry.transforms import by_pose, centres, transform

UNSEEN_PX = 1e4  # the error of a point that the camera cannot see
_MIN_ANGLE_DEG = 1.0  # between two rays, for them to give a depth
_STEPS = 3
_PAIRED_MARKS = 12  # a bound on the work: the pairs among so many propose a place


@kernel
def linearise_marks(
    pose: np.ndarray, intrinsics: np.ndarray, xy: np.ndarray, xyz: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the marks' errors (n, 2) in pixels, and their derivatives (n, 2, 6 + NUM_PARAMS) by pose and intrinsics.

    Each argument has one row for each mark.
    """
    errors, jacobian = np.full((len(xy), 2), UNSEEN_PX), np.zeros((len(xy), 2, 6 + NUM_PARAMS))
    for n in range(len(xy)):
        x, y, z = transform(pose[n], xyz[n, 0], xyz[n, 1], xyz[n, 2])
        valid, ru, rv, du, dv = linearise(intrinsics[n], x, y, z, xy[n, 0], xy[n, 1])
        if not valid:
            continue
        errors[n, 0], errors[n, 1] = ru, rv
        by_u, by_v = by_pose(x, y, z, du), by_pose(x, y, z, dv)
        for step in range(6):
            jacobian[n, 0, step], jacobian[n, 1, step] = by_u[step], by_v[step]
        for param in range(NUM_PARAMS):
            jacobian[n, 0, 6 + param], jacobian[n, 1, 6 + param] = by_param(intrinsics[n], param, x, y, z)
    return errors, jacobian


@dataclass(frozen=True)
class ControlObservations:
    """By mark: its image's `cam_from_world` and intrinsics, its pixel, and 1 / its deviation in pixels."""

    pose: np.ndarray
    intrinsics: np.ndarray
    xy: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.xy)

    def __getitem__(self, rows: np.ndarray | list[int]) -> "ControlObservations":
        return ControlObservations(self.pose[rows], self.intrinsics[rows], self.xy[rows], self.weight[rows])

    def linearise(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted errors (2n,) of the world point `xyz` (3,), and their derivatives (2n, 3) by it."""
        errors, jacobian = linearise_marks(self.pose, self.intrinsics, self.xy, np.tile(xyz, (len(self), 1)))
        by_point = jacobian[:, :, 3:6] @ self.pose[:, :, :3]
        return (self.weight[:, None] * errors).ravel(), (self.weight[:, None, None] * by_point).reshape(-1, 3)

    def errors(self, xyz: np.ndarray) -> np.ndarray:
        """Return the reprojection errors (n,) of the world point `xyz` (3,), in standard deviations."""
        return np.linalg.norm(self.linearise(xyz)[0].reshape(-1, 2), axis=1)

    def rays(self) -> np.ndarray:
        """Return the marks' unit rays (n, 3) in the world's frame."""
        local = np.concatenate(
            [bearings(intrinsics, xy[None]) for intrinsics, xy in zip(self.intrinsics, self.xy, strict=True)]
        )
        return np.einsum("nji,nj->ni", self.pose[:, :, :3], local)

    def intersect(self) -> np.ndarray | None:
        """Return the world point (3,) of least error, or None if the rays give no depth or meet behind a camera."""
        if len(self) < 2:
            return None
        rays, origins = self.rays(), centres(self.pose)
        if np.abs(rays @ rays.T).min() > np.cos(np.radians(_MIN_ANGLE_DEG)):
            return None
        across = np.eye(3) - rays[:, :, None] * rays[:, None]
        xyz = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, origins))
        for _ in range(_STEPS):
            errors, by_point = self.linearise(xyz)
            xyz = xyz - np.linalg.lstsq(by_point, errors)[0]
        return xyz if (np.sum((xyz - origins) * rays, axis=1) > 0).all() else None

    def nearest(self, xyz: np.ndarray) -> np.ndarray:
        """Return the triangulated point or, if the marks give no depth, the point on their ray nearest to `xyz`."""
        if (met := self.intersect()) is not None:
            return met
        rays, origins = self.rays(), centres(self.pose)
        return np.mean(origins + np.abs(np.sum((xyz - origins) * rays, axis=1))[:, None] * rays, axis=0)


def agreeing_marks(marks: ControlObservations, max_error: float) -> np.ndarray | None:
    """Return the rows of the largest set of marks that show one point, or of what equally large sets share, or None."""
    if (xyz := marks.intersect()) is not None and marks.errors(xyz).max() <= max_error / 2:
        return np.arange(len(marks))
    paired, sets = np.linspace(0, len(marks) - 1, min(len(marks), _PAIRED_MARKS)).round().astype(int), set()
    for pair in combinations(paired.tolist(), 2):
        rows = np.array(pair)
        for _ in range(2):
            xyz = marks[rows].intersect()
            rows = rows[:0] if xyz is None else np.flatnonzero(marks.errors(xyz) <= max_error)
        if len(rows) >= 2:
            sets.add(tuple(rows.tolist()))
    largest = [rows for rows in sets if len(rows) == max(map(len, sets))]
    if len(largest) > 1:  # what they have in common is beyond doubt
        largest = [tuple(sorted(set.intersection(*map(set, largest))))]
    return np.array(largest[0]) if largest and marks[list(largest[0])].intersect() is not None else None
