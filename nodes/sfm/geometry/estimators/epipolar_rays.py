"""Find the inliers of one epipolar geometry, among rays in any direction.

The geometry is any matrix of rank 2, so it absorbs a wrong focal length of a pinhole, and much of a fisheye's.
"""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.estimators.fundamental import epipolar_inliers
from covimap.nodes.sfm.geometry.estimators.sampling import on_planes

_MIN_MATCHES = 8
_MAX_ROUNDS = 8


@dataclass(frozen=True)
class Rays:
    """Unit vectors (n, 3) of one image's side of the matches, and the pixels to the radian that they were seen with."""

    directions: np.ndarray
    focal_px: float


def ray_inliers(a: Rays, b: Rays, max_error_px: float, seed: int = 0) -> np.ndarray:
    """Return the inlier mask (n,). RANSAC runs in the pinhole view with most matches, and the set is then grown."""
    rows, (first, second), _ = on_planes(a.directions, b.directions)
    found = np.zeros(len(a.directions), bool)
    if len(rows) >= _MIN_MATCHES:
        found[rows] = epipolar_inliers(first * a.focal_px, second * b.focal_px, max_error_px, seed)
    return grown_errors(a, b, found, max_error_px) < max_error_px


def grown_errors(a: Rays, b: Rays, inliers: np.ndarray, max_error_px: float, rounds: int = _MAX_ROUNDS) -> np.ndarray:
    """Return each match's error (n,) in pixels, after refitting the geometry to its `inliers` until they settle."""
    rows = (b.directions[:, :, None] * a.directions[:, None, :]).reshape(-1, 9)
    weights, errors = inliers.astype(float), np.full(len(inliers), np.inf)
    for _ in range(rounds):
        if inliers.sum() < _MIN_MATCHES:
            break
        weighted = rows * weights[:, None]
        left, values, right = np.linalg.svd(np.linalg.eigh(weighted.T @ weighted)[1][:, 0].reshape(3, 3))
        errors, slopes = _sampson(left[:, :2] * values[:2] @ right[:2], a, b)
        before, inliers = inliers, errors < max_error_px
        if np.array_equal(before, inliers):
            break
        # Matches just outside pull a little, which leads the fit towards the rim.
        weights = (errors < 3 * max_error_px) / (slopes * np.sqrt(1 + (4 * errors / max_error_px) ** 2))
    return errors


def _sampson(matrix: np.ndarray, a: Rays, b: Rays) -> tuple[np.ndarray, np.ndarray]:
    """Return the Sampson errors (n,) in pixels, and the factors by which the algebraic errors exceed them."""
    by_b, by_a = a.directions @ matrix.T, b.directions @ matrix
    algebraic = np.einsum("ij,ij->i", by_b, b.directions)
    squares = [(np.einsum("ij,ij->i", by, by) - algebraic**2) / side.focal_px**2 for by, side in ((by_a, a), (by_b, b))]
    slopes = np.sqrt(np.maximum(squares[0] + squares[1], 1e-18))
    return np.abs(algebraic) / slopes, slopes
