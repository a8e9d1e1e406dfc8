"""Focal lengths from a pair of views: those that make its fundamental matrix most nearly essential."""

import numpy as np
import poselib

from covimap.nodes.sfm.geometry.adjustment.pose import FocalPrior
from covimap.nodes.sfm.geometry.estimators.sampling import evenly

USUAL_FOCAL = 1.0  # times the longer side: between a phone's 0.8 and COLMAP's default of 1.2
FOCAL_SPREAD = 0.5  # of its logarithm, among cameras of which nothing is known
_RANGE = (0.3, 6.0)  # times the longer side: fields of view from 118 down to 10 degrees
_MAX_SAMPLED = 400  # matches, a bound on the work
_MIN_INLIERS = 30  # about four for each of the matrix's seven degrees of freedom
_PLANAR_SHARE = 0.9  # of the inliers; the rest are then too few to fix the epipoles
_SATURATION = 0.1  # a pair that fits no focal length counts no more than this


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
    a, b = (side[evenly(len(side), _MAX_SAMPLED)] for side in (a, b))
    limits = {"max_epipolar_error": error_px, "max_reproj_error": 2 * error_px}
    ransac = limits | {"min_iterations": 50, "max_iterations": 200, "seed": seed}
    fundamental, report = poselib.estimate_fundamental(a, b, ransac)
    inliers = report["num_inliers"]
    if inliers < _MIN_INLIERS or poselib.estimate_homography(a, b, ransac)[1]["num_inliers"] > _PLANAR_SHARE * inliers:
        return np.zeros_like(focals_a)
    left, right = (np.column_stack([focals, focals, np.ones_like(focals)]) for focals in (focals_b, focals_a))
    values = np.linalg.svd(left[:, :, None] * fundamental * right[:, None, :], compute_uv=False)
    gap = (values[:, 0] - values[:, 1]) / (values[:, 0] + values[:, 1])
    return gap / (1 + gap / _SATURATION)
