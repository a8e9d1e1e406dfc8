"""Focal lengths from a pair of views: those that make its fundamental matrix most nearly essential."""

import numpy as np
import poselib
from scipy.optimize import minimize

from covimap.nodes.sfm.geometry.adjustment.pose import FocalPrior
from covimap.nodes.sfm.geometry.estimators.sampling import evenly

USUAL_FOCAL = 1.0  # times the longer side: between a phone's 0.8 and COLMAP's default of 1.2
FOCAL_SPREAD = 0.5  # of its logarithm, among cameras of which nothing is known
_RANGE = (0.3, 6.0)  # times the longer side: fields of view from 118 down to 10 degrees
_MAX_SAMPLED = 400  # matches, a bound on the work
_MIN_INLIERS = 30  # about four for each of the matrix's seven degrees of freedom
_PLANAR_SHARE = 0.9  # of the inliers; the rest are then too few to fix the epipoles
_SATURATION = 0.1  # a pair that fits no focal length counts no more than this
_GAP_SCALES = 0.03, 0.005  # of a Cauchy loss that narrows, down to about what noise and an unknown centre leave


def usual_focal(side_px: float) -> FocalPrior:
    """Return the prior on the focal length of an unknown camera, for an image with this longer side."""
    return FocalPrior(USUAL_FOCAL * side_px, FOCAL_SPREAD)


def plausible_focals(side_px: float, count: int) -> np.ndarray:
    """Return `count` focal lengths in pixels, evenly spaced in log scale, for an image with this longer side."""
    return side_px * np.geomspace(*_RANGE, count)


def focal_costs(
    a: np.ndarray, b: np.ndarray, focals_a: np.ndarray, focals_b: np.ndarray, error_px: float, seed: int = 0
) -> np.ndarray:
    """Return how unequal the essential matrix's singular values are, for each two focal lengths.

    This is the cost of Mendonca and Cipolla (1999). `a` and `b` (n, 2) are matched pixels, from the principal point.
    Costs are zero where a plane hides the geometry.
    """
    if (fundamental := informative_fundamental(a, b, error_px, seed)) is None:
        return np.zeros_like(focals_a)
    gap = _singular_gap(fundamental, focals_a, focals_b)
    return gap / (1 + gap / _SATURATION)


def informative_fundamental(a: np.ndarray, b: np.ndarray, error_px: float, seed: int = 0) -> np.ndarray | None:
    """Return the fundamental matrix of matched pixels (n, 2), or None if they are few or lie on a plane."""
    a, b = (side[evenly(len(side), _MAX_SAMPLED)] for side in (a, b))
    limits = {"max_epipolar_error": error_px, "max_reproj_error": 2 * error_px}
    ransac = limits | {"min_iterations": 50, "max_iterations": 200, "seed": seed}
    fundamental, report = poselib.estimate_fundamental(a, b, ransac)
    inliers = report["num_inliers"]
    if inliers < _MIN_INLIERS or poselib.estimate_homography(a, b, ransac)[1]["num_inliers"] > _PLANAR_SHARE * inliers:
        return None
    return fundamental


def calibrate_view_graph(pairs: np.ndarray, fundamentals: np.ndarray, priors: list[FocalPrior]) -> np.ndarray:
    """Return a focal length for each image, so that the `fundamentals` (p, 3, 3) of `pairs` (p, 2) become essential.

    This is the view graph calibration of Sweeney et al. (ICCV 2015). Pixels count from the principal points.
    """
    likeliest_px, spread = np.array(priors).T
    steps = np.array([[0, 0], [1e-5, 0], [0, 1e-5]])

    def cost(deviations: np.ndarray, scale: float) -> tuple[float, np.ndarray]:
        focals = (likeliest_px * np.exp(deviations * spread))[pairs] * np.exp(steps)[:, None]
        losses = np.log1p((_singular_gap(fundamentals, focals[..., 0], focals[..., 1]) / scale) ** 2)
        slopes = np.bincount(pairs.T.ravel(), (losses[1:] - losses[0]).ravel() / steps.max(), len(priors))
        return float(losses[0].sum() + deviations @ deviations / 2), slopes * spread + deviations

    deviations = np.zeros(len(priors))
    for scale in _GAP_SCALES if len(pairs) else ():
        deviations = minimize(cost, deviations, (scale,), "L-BFGS-B", True, bounds=[(-4, 4)] * len(priors), tol=1e-4).x
    return likeliest_px * np.exp(deviations * spread)


def _singular_gap(fundamental: np.ndarray, focals_a: np.ndarray, focals_b: np.ndarray) -> np.ndarray:
    """Return the difference of the essential matrix's two singular values over their sum."""
    left, right = (np.stack([focals, focals, np.ones_like(focals)], axis=-1) for focals in (focals_b, focals_a))
    values = np.linalg.svd(left[..., None] * fundamental * right[..., None, :], compute_uv=False)
    return (values[..., 0] - values[..., 1]) / (values[..., 0] + values[..., 1])
