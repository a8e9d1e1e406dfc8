"""The least-squares similarity between two sets of poses, or of points."""

import numpy as np

from covimap.nodes.sfm.geometry.transforms import Similarity, centres, nearest_rotation


def align_poses(poses: np.ndarray, goal: np.ndarray, depth: float, *, rigid: bool = False) -> Similarity:
    """Return the least-squares transform from `poses` (n, 3, 4) to `goal`. A `rigid` one has a scale of 1.

    Orientations count as lever arms of a length near `depth`, which settles the roll about a straight path.
    """
    source, target = centres(poses), centres(goal)
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    lever = 0.1 * depth
    rotation = nearest_rotation(b.T @ a + lever**2 * np.einsum("nki,nkj->ij", goal[:, :, :3], poses[:, :, :3]))
    spread = np.sum(a**2)
    scale = np.sqrt(np.sum(b**2) / spread) if spread > 1e-12 * depth**2 and not rigid else 1.0
    return Similarity(np.asarray(scale), rotation, target.mean(axis=0) - scale * rotation @ source.mean(axis=0))


def align_points(source: np.ndarray, target: np.ndarray) -> Similarity:
    """Return the least-squares transform from points `source` (n, 3) to `target` (Umeyama 1991)."""
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    rotation = nearest_rotation(b.T @ a)
    scale = np.sum(b * (a @ rotation.T)) / max(np.sum(a**2), 1e-300)
    return Similarity(np.asarray(scale), rotation, target.mean(axis=0) - scale * rotation @ source.mean(axis=0))
