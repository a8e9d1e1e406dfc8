"""Find the inliers of a fundamental matrix, by MAGSAC++."""

import cv2
import numpy as np

_CONFIDENCE = 0.999  # COLMAP's
_ITERATIONS = 2000  # reach that confidence down to an inlier share of 0.45; local optimisation reaches lower


def epipolar_inliers(a: np.ndarray, b: np.ndarray, max_error_px: float, seed: int = 0) -> np.ndarray:
    """Return the inlier mask (n,) of matched pixels (n, 2)."""
    moved = np.abs(a - b).max(axis=1)
    if np.count_nonzero(moved < 0.1) > 0.9 * len(moved):  # the same picture in another file fits every matrix
        return moved < max_error_px
    # OpenCV's sampler always draws the same rows.
    order = np.random.default_rng(seed).permutation(len(a)) if seed else np.arange(len(a))
    inliers = np.zeros(len(a), bool)
    try:
        matrix, mask = cv2.findFundamentalMat(
            a[order], b[order], cv2.USAC_MAGSAC, max_error_px, _CONFIDENCE, _ITERATIONS
        )
    except cv2.error:  # USAC asserts on some degenerate sets
        return inliers
    if matrix is not None and matrix.shape == (3, 3):
        inliers[order] = mask.ravel()
    return inliers
