"""The relative poses that matched bearings allow: five points in LO-RANSAC, and the two poses of a plane."""

from dataclasses import dataclass

import numpy as np
import poselib

from covimap.nodes.sfm.geometry.estimators.sampling import UNIT_CAMERA, evenly, on_planes
from covimap.nodes.sfm.geometry.transforms import angle_deg, centres, unit

_MAX_SAMPLED = 500  # matches in RANSAC, a bound on its work
_PLANAR_SHARE = 0.7  # of the inliers; a little under the 0.8 at which COLMAP calls a pair planar
_RIVAL_SHARE = 0.9  # of the best pose's inliers; closer counts are within the luck of RANSAC


@dataclass(frozen=True)
class RelativePose:
    """`second_from_first` has a baseline of 1. `angles_deg` are those of the matches that fit it, in front of both."""

    second_from_first: np.ndarray
    angles_deg: np.ndarray


def estimate_relative_poses(
    a: np.ndarray, b: np.ndarray, max_error_rad: float, seed: int = 0, *, quick: bool = False
) -> list[RelativePose]:
    """Return the best pose for matched bearings (n, 3) and, for a plane, the second solution if it fits as well.

    A `quick` estimate is wrong more often, and is for callers that have many pairs to outvote it.
    """
    sampled = evenly(len(a), _MAX_SAMPLED)
    _, planes, (view_from_first, view_from_second) = on_planes(a[sampled], b[sampled])
    limits = {"max_epipolar_error": max_error_rad, "max_reproj_error": 2 * max_error_rad}
    ransac = limits | {"min_iterations": 10 if quick else 50, "max_iterations": 30 if quick else 500, "seed": seed}
    refinement = {"loss_scale": max_error_rad / 2, "max_iterations": 8 if quick else 15}

    pose, general = poselib.estimate_relative_pose(*planes, UNIT_CAMERA, UNIT_CAMERA, ransac, refinement)
    found = [pose]
    homography, planar = poselib.estimate_homography(*planes, ransac, refinement)
    if planar["num_inliers"] >= _PLANAR_SHARE * general["num_inliers"]:
        for rival, normal in zip(*poselib.motion_from_homography(homography), strict=True):
            # Each pose comes with its mirror image, which has the plane behind the first camera.
            in_front = np.median(planes[0] @ normal[:2] + normal[2]) > 0
            if in_front and np.isfinite(rival.Rt).all() and np.linalg.norm(rival.t) > 1e-6:
                found.append(poselib.refine_relative_pose(*planes, rival, UNIT_CAMERA, UNIT_CAMERA, refinement)[0])

    matrices = [
        view_from_second.T @ np.column_stack([pose.R @ view_from_first, unit(pose.t)])
        for pose in found
        if np.linalg.norm(pose.t) > 1e-9
    ]
    scored = sorted((_score(matrix, a, b, max_error_rad) for matrix in matrices), key=lambda p: -len(p.angles_deg))
    distinct: list[RelativePose] = []
    for candidate in scored:
        rivals_best = len(candidate.angles_deg) >= _RIVAL_SHARE * len(scored[0].angles_deg)
        if rivals_best and not any(_alike(candidate, other) for other in distinct):
            distinct.append(candidate)
    return distinct


def off_plane(baseline: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sine (n,) of each unit ray `first` off the plane through the baseline and `second`: the paper's V."""
    return np.einsum("ij,ij->i", unit(np.cross(baseline, second)), first)


def _score(second_from_first: np.ndarray, a: np.ndarray, b: np.ndarray, max_error_rad: float) -> RelativePose:
    baseline, b = centres(second_from_first), b @ second_from_first[:, :3]
    cosine, along_a, along_b = np.einsum("ij,ij->i", a, b), a @ baseline, b @ baseline
    in_front = (along_a > cosine * along_b) & (cosine * along_a > along_b)
    fits = in_front & (np.abs(off_plane(baseline, a, b)) <= 2 * max_error_rad)
    return RelativePose(second_from_first, np.degrees(np.arccos(np.minimum(cosine[fits], 1))))


def _alike(one: RelativePose, other: RelativePose) -> bool:
    """Return whether two poses are near enough for an adjustment to take both to one solution."""
    p, q = one.second_from_first, other.second_from_first
    return angle_deg(p[:, :3] @ q[:, :3].T) < 2 and p[:, 3] @ q[:, 3] > np.cos(np.radians(10))
