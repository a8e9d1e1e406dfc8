"""Test by a homography whether matched bearings (n, 3) show any depth."""

import cv2
import numpy as np
import poselib

from covimap.nodes.sfm.geometry.estimators.sampling import evenly, on_planes
from covimap.nodes.sfm.geometry.transforms import unit

_COPIED_SHARE = 0.8  # of the matches of two copies that lie within their noise; the others are coarse or false
_MAX_SAMPLED = 500  # matches in RANSAC, a bound on its work
_ROTATION_SHARE = 0.9  # verified matches hold few outliers, so a rotation explains nearly all
_ITERATIONS = {"min_iterations": 20, "max_iterations": 20}  # at that share, all fail with a chance of 1e-9
# A move along a plane stretches the picture by twice the angle that it seems to turn: 3.5% at a start's least parallax.
_MAX_STRETCH = 0.02


def is_pure_rotation(
    a: np.ndarray, b: np.ndarray, max_error_rad: float, seed: int = 0, focal_doubt: float = 3.0
) -> bool:
    """Return whether a homography fits the matches and is a rotation, with focal lengths off by up to that factor."""
    sampled = evenly(len(a), _MAX_SAMPLED)
    rows, planes, (view_from_first, view_from_second) = on_planes(a[sampled], b[sampled])
    ransac = _ITERATIONS | {"max_reproj_error": 2 * max_error_rad, "seed": seed}
    homography, report = poselib.estimate_homography(*planes, ransac, {"max_iterations": 5})
    if report["num_inliers"] < _ROTATION_SHARE * len(rows) or not np.isfinite(homography).all():
        return False
    errors = np.exp(np.arange(-np.log(focal_doubt), np.log(focal_doubt) + 0.01, 0.02))
    ratios = np.column_stack([errors, errors, np.ones(len(errors))])
    corrected = view_from_second.T @ homography @ view_from_first * ratios[:, :, None] / ratios[:, None, :]
    left, sizes, right = np.linalg.svd(corrected * np.sign(np.linalg.det(homography)))
    angle = np.linalg.norm(left @ right - np.eye(3), axis=(1, 2)) / np.sqrt(2)
    return bool((sizes[:, 0] / sizes[:, 2] - 1 < np.clip(angle / 2, max_error_rad, _MAX_STRETCH)).any())


def relief_deg(a: np.ndarray, b: np.ndarray, seed: int = 0) -> float:
    """Return the upper quartile of the parallax that the best homography leaves unexplained.

    Turning, a wrong focal length and a rolling shutter all nearly make homographies; only depth does not.
    """
    a, b = (side[evenly(len(side), _MAX_SAMPLED)] for side in (a, b))
    _, planes, (view_from_first, view_from_second) = on_planes(a, b)
    ransac = _ITERATIONS | {"max_reproj_error": np.radians(3.0), "seed": seed}
    refinement = {"loss_type": "TRUNCATED", "loss_scale": 0.05, "max_iterations": 10}
    homography, _ = poselib.estimate_homography(*planes, ransac, refinement)
    predicted = unit(a @ (view_from_second.T @ homography @ view_from_first).T)
    return float(np.degrees(np.quantile(np.linalg.norm(np.cross(predicted, b), axis=1), 0.75)))


def is_affine_copy(a: np.ndarray, b: np.ndarray, noise_a: np.ndarray, noise_b: np.ndarray) -> bool:
    """Return whether one affine map takes most pixels `a` (n, 2) to their matches `b`, within their noise (n,)."""
    affine, _ = cv2.estimateAffine2D(a, b, ransacReprojThreshold=2 * float(np.median(noise_b)), maxIters=100)
    if affine is None:
        return False
    scale = np.sqrt(abs(np.linalg.det(affine[:, :2])))
    errors = np.linalg.norm(a @ affine[:, :2].T + affine[:, 2] - b, axis=1)
    return bool(np.mean(errors < np.hypot(scale * noise_a, noise_b)) >= _COPIED_SHARE)
