"""Poses, which are `cam_from_world` (3, 4), and the similarity transforms that move them."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel


@inner
def transform(pose: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Return the point (x, y, z) of the world in the camera's frame."""
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3],
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3],
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3],
    )


@inner
def rotate_back(pose: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Return the direction (x, y, z) of the camera's frame in the world."""
    return (
        pose[0, 0] * x + pose[1, 0] * y + pose[2, 0] * z,
        pose[0, 1] * x + pose[1, 1] * y + pose[2, 1] * z,
        pose[0, 2] * x + pose[1, 2] * y + pose[2, 2] * z,
    )


@inner
def by_pose(x: float, y: float, z: float, d: tuple[float, float, float]) -> tuple[float, ...]:
    """Convert a derivative `d` by the point (x, y, z) of a camera's frame to one by a step of `stepped`."""
    return y * d[2] - z * d[1], z * d[0] - x * d[2], x * d[1] - y * d[0], d[0], d[1], d[2]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


def centres(poses: np.ndarray) -> np.ndarray:
    """Return the camera centres (..., 3) of `cam_from_world` poses (..., 3, 4)."""
    return -np.einsum("...ji,...j->...i", poses[..., :3], poses[..., 3])


def compose(c_from_b: np.ndarray, b_from_a: np.ndarray) -> np.ndarray:
    """Return `c_from_a` (..., 3, 4)."""
    c_from_a = c_from_b[..., :3] @ b_from_a
    c_from_a[..., 3] += c_from_b[..., 3]
    return c_from_a


def invert(b_from_a: np.ndarray) -> np.ndarray:
    """Return the inverses of rigid transforms (..., 3, 4)."""
    return np.concatenate([b_from_a[..., :3].swapaxes(-1, -2), centres(b_from_a)[..., None]], axis=-1)


def adjoint(b_from_a: np.ndarray) -> np.ndarray:
    """Return the matrices (n, 6, 6) that take a small step of `stepped` in frame a to the same step in frame b."""
    matrices, rotation = np.zeros((len(b_from_a), 6, 6)), b_from_a[:, :, :3]
    matrices[:, :3, :3] = matrices[:, 3:, 3:] = rotation
    matrices[:, 3:, :3] = np.cross(np.eye(3), b_from_a[:, None, :, 3]) @ rotation
    return matrices


def by_similarity(arms: np.ndarray) -> np.ndarray:
    """Return the derivatives (n, 3, 7) of points at `arms` (n, 3) from a pivot by rotation, shift and log scale."""
    by_rotation, by_shift = np.cross(np.eye(3), arms[:, None]).swapaxes(1, 2), np.tile(np.eye(3), (len(arms), 1, 1))
    return np.ascontiguousarray(np.concatenate([by_rotation, by_shift, arms[:, :, None]], axis=2))


@kernel
def stepped(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return poses (n, 3, 4) after `steps` (n, 6): a rotation vector, then a translation, in the camera's frame."""
    moved = np.empty_like(poses)
    for n in range(len(poses)):
        x, y, z = steps[n, 0], steps[n, 1], steps[n, 2]
        angle = np.sqrt(x * x + y * y + z * z + 1e-300)
        across, along, cos = np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2, np.cos(angle)
        for column in range(4):
            u, v, w = poses[n, 0, column], poses[n, 1, column], poses[n, 2, column]
            axial = along * (x * u + y * v + z * w)
            moved[n, 0, column] = cos * u + across * (y * w - z * v) + axial * x
            moved[n, 1, column] = cos * v + across * (z * u - x * w) + axial * y
            moved[n, 2, column] = cos * w + across * (x * v - y * u) + axial * z
        for row in range(3):
            moved[n, row, 3] += steps[n, 3 + row]
    return moved


def angle_deg(rotation: np.ndarray) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(rotation) - 1) / 2, -1, 1))))


def nearest_rotation(matrices: np.ndarray) -> np.ndarray:
    """Return the rotations (..., 3, 3) that are nearest to the matrices in the Frobenius norm."""
    u, _, vt = np.linalg.svd(matrices)
    u[..., 2] *= np.sign(np.linalg.det(u @ vt))[..., None]
    return u @ vt


@dataclass(frozen=True)
class Similarity:
    """x -> scale * rotation @ x + translation. The fields may have a leading axis, for one transform per row."""

    scale: np.ndarray
    rotation: np.ndarray
    translation: np.ndarray

    @classmethod
    def between(cls, before: np.ndarray, after: np.ndarray, scale: np.ndarray | float) -> "Similarity":
        """Return the transform with this scale that takes pose `before` to pose `after` (..., 3, 4)."""
        scale = np.asarray(scale, float)
        rotation = np.swapaxes(after[..., :3], -1, -2) @ before[..., :3]
        turned = cls(scale, rotation, np.zeros(3)).points(centres(before))
        return cls(scale, rotation, centres(after) - turned)

    def __getitem__(self, rows: np.ndarray | int) -> "Similarity":
        return Similarity(np.asarray(self.scale[rows]), self.rotation[rows], self.translation[rows])

    def points(self, xyz: np.ndarray) -> np.ndarray:
        return self.scale[..., None] * np.einsum("...ij,...j->...i", self.rotation, xyz) + self.translation

    def poses(self, poses: np.ndarray) -> np.ndarray:
        # Rounding would otherwise compound, since transforms are themselves derived from poses.
        rotation = nearest_rotation(poses[..., :3] @ np.swapaxes(self.rotation, -1, -2))
        translation = -np.einsum("...ij,...j->...i", rotation, self.points(centres(poses)))
        return np.concatenate([rotation, translation[..., None]], axis=-1)

    def inverse(self) -> "Similarity":
        turn = Similarity(1 / self.scale, np.swapaxes(self.rotation, -1, -2), np.zeros(3))
        return Similarity(turn.scale, turn.rotation, -turn.points(self.translation))
