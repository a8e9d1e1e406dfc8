"""Compare how well pairs' matches fit given poses with how well they fit their own best epipolar geometry."""

import numpy as np

from covimap.nodes.sfm.geometry.transforms import centres

_REWEIGHTINGS = 3


def essential_matrices(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return E (n, 3, 3) of poses (n, 3, 4), with b' E a = 0 for bearings a of the first and b of the second."""
    baseline = centres(second) - centres(first)
    return second[:, :, :3] @ np.cross(np.eye(3), baseline[:, None, :]) @ first[:, :, :3].swapaxes(1, 2)


def median_errors(essential: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's median Sampson error in radians under `essential`, and under the matrix that fits it best.

    `a` and `b` are bearings (pairs, m, 3). The best is any 3 x 3 matrix, so it also absorbs a wrong focal length.
    """
    rows = (b[:, :, :, None] * a[:, :, None, :]).reshape(*a.shape[:2], 9)
    errors, slopes = _sampson(essential, a, b)
    given = np.median(errors, axis=1)
    for _ in range(_REWEIGHTINGS):
        typical = np.median(errors, axis=1, keepdims=True) + 1e-12
        weighted = rows / (slopes * np.sqrt(1 + (errors / (2 * typical)) ** 2))[:, :, None]
        best = np.linalg.eigh(weighted.swapaxes(1, 2) @ weighted)[1][:, :, 0].reshape(-1, 3, 3)
        errors, slopes = _sampson(best, a, b)
    return given, np.median(errors, axis=1)


def _sampson(matrix: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Sampson errors (pairs, m), and the factors by which the algebraic errors exceed them."""
    by_b, by_a = a @ matrix.swapaxes(1, 2), b @ matrix
    algebraic = np.einsum("pmi,pmi->pm", by_b, b)
    slopes = np.einsum("pmi,pmi->pm", by_a, by_a) + np.einsum("pmi,pmi->pm", by_b, by_b) - 2 * algebraic**2
    slopes = np.sqrt(np.maximum(slopes, 0)) + 1e-12
    return np.abs(algebraic) / slopes, slopes
