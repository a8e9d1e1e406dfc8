"""Similarity transforms, and the poses that they move."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.common.compilation.jit import kernel


def centres(poses: np.ndarray) -> np.ndarray:
    """Camera centres (..., 3) of `cam_from_world` poses (..., 3, 4)."""
    return -np.einsum("...ji,...j->...i", poses[..., :3], poses[..., 3])


@kernel
def stepped(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Poses (n, 3, 4) after steps whose rows begin with a rotation vector and a translation, in the camera's frame."""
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
        """The transform with this scale that takes pose `before` to pose `after`."""
        scale = np.asarray(scale, float)
        rotation = np.swapaxes(after[..., :3], -1, -2) @ before[..., :3]
        turned = cls(scale, rotation, np.zeros(3)).points(centres(before))
        return cls(scale, rotation, centres(after) - turned)

    def __getitem__(self, rows: np.ndarray) -> "Similarity":
        return Similarity(self.scale[rows], self.rotation[rows], self.translation[rows])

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


def align(poses: np.ndarray, goal: np.ndarray, depth: float) -> Similarity:
    """The least-squares transform from `poses` (n, 3, 4) to `goal`.

    Orientations count as lever arms of a length near `depth`, which settles the roll about a straight path.
    """
    source, target = centres(poses), centres(goal)
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    lever = 0.1 * depth
    rotation = nearest_rotation(b.T @ a + lever**2 * np.einsum("nki,nkj->ij", goal[:, :, :3], poses[:, :, :3]))
    spread = np.sum(a**2)
    scale = np.sqrt(np.sum(b**2) / spread) if spread > 1e-12 * depth**2 else 1.0
    return Similarity(np.asarray(scale), rotation, target.mean(axis=0) - scale * rotation @ source.mean(axis=0))


def fit_points(source: np.ndarray, target: np.ndarray) -> Similarity:
    """The least-squares transform from points `source` (n, 3) to `target` (Umeyama 1991)."""
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    rotation = nearest_rotation(b.T @ a)
    scale = np.sum(b * (a @ rotation.T)) / max(np.sum(a**2), 1e-300)
    return Similarity(np.asarray(scale), rotation, target.mean(axis=0) - scale * rotation @ source.mean(axis=0))
