"""Solve for cameras from their tracks alone, with no initial pair, and score any solution on all of those tracks.

The steps are those of Pan et al., "Global Structure-from-Motion Revisited", ECCV 2024: relative rotations, rotation
averaging, positioning, and adjustment. Matrices are dense, so this is for some tens of images.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from covimap.nodes.sfm.geometry.adjustment import solver
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Problem, TrackObservations
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences, PoseEstimator
from covimap.nodes.sfm.geometry.estimators.positioning import position
from covimap.nodes.sfm.geometry.estimators.relative_pose import estimate_relative_poses
from covimap.nodes.sfm.geometry.estimators.rotation_averaging import average_rotations
from covimap.nodes.sfm.geometry.estimators.sampling import evenly
from covimap.nodes.sfm.geometry.estimators.structure import (
    OUTLIER_SCALES,
    Structure,
    misfit,
    triangulate_tracks,
    world_rays,
)
from covimap.nodes.sfm.geometry.transforms import centres

_RANKS = (1, 4)  # of an image's neighbours by shared tracks, beside the spanning tree; far ones hold drift down
_MIN_SHARED = 15  # tracks for a relative pose: as many as verify a pair
_PAIR_TRACKS = 60  # a bound on the work for one
_MAX_PAIR_ERROR = 2.0  # in units of the pair's noise: half of the limit that verified the matches
MIN_PARALLAX = np.radians(0.5)  # a point with less drifts off to infinity, or through it, and stalls the adjustment
# By stage: the factor on the problem's loss scale, whether the intrinsics are free, and the iterations.
_STAGES = ((8.0, False, 3), (4.0, True, 8), (1.0, True, 12))
_SIGNIFICANCE = 4.0  # standard deviations of the tracks' summed gain
_MIN_GAIN = 0.02  # of the cost; two adjustments that end in one minimum differ by a tenth of that
_INLIER_SCALES = 4.0  # triangulation's limit, at the usual loss scale
_MIN_KEPT_SHARE = 0.8  # of any one image's inliers, as for a loop. A collapsed model gives up true matches.


@dataclass(frozen=True)
class Solution:
    """Cameras, with the best points for all tracks under them. `cost` is the `misfit` of all, plus the priors."""

    pose: np.ndarray
    intrinsics: np.ndarray
    structure: Structure
    cost: float


def evaluate(problem: Problem, pose: np.ndarray, intrinsics: np.ndarray, scale_px: float | None = None) -> Solution:
    """Triangulate all the problem's tracks under these poses (n, 3, 4) and intrinsics, and return the solution."""
    by_image, scale_px = intrinsics[problem.camera], scale_px or problem.loss_scale
    seen = problem.observations.rectified(by_image)
    structure = triangulate_tracks(pose, centres(pose), by_image, seen, world_rays(pose, by_image, seen), scale_px)
    priors = sum(float(np.sum(prior.residuals(pose, intrinsics).value ** 2)) for prior in problem.priors)
    return Solution(pose, intrinsics, structure, scale_px**2 * float(misfit(structure.errors, scale_px).sum()) + priors)


def adjustable(problem: Problem, solution: Solution, scale_px: float | None = None) -> Problem:
    """Return the problem at this solution, without its outliers and the points that have no parallax."""
    structure, scale_px = solution.structure, scale_px or problem.loss_scale
    usable = (structure.errors < OUTLIER_SCALES * scale_px) & (structure.parallax > MIN_PARALLAX)[
        problem.observations.points
    ]
    points, seen = problem.observations.select(usable)
    state = {"pose": solution.pose, "intrinsics": solution.intrinsics, "xyz": structure.xyz[points]}
    return replace(problem, **state, observations=seen, loss_scale=scale_px)


def expected_gain(stage: Problem, other: Problem) -> float:
    """Return the `solver.expected_gain` of an `adjustable` problem, with the free intrinsics and priors of another."""
    return solver.expected_gain(replace(stage, owner=other.owner, priors=other.priors))


def adjust(problem: Problem, pose: np.ndarray, intrinsics: np.ndarray, first_stage: int = 1) -> Solution:
    """Adjust cameras that may be far off, under a loss that narrows. Each stage triangulates anew."""
    for widening, intrinsics_free, iterations in _STAGES[first_stage:]:
        scale_px = widening * problem.loss_scale
        stage = adjustable(problem, evaluate(problem, pose, intrinsics, scale_px), scale_px)
        if not len(stage.xyz):
            break
        if not intrinsics_free:
            stage.owner = np.full_like(problem.owner, FIXED)
        solver.solve(stage, iterations, tolerance=1e-3 * widening)
        pose, intrinsics = stage.pose, stage.intrinsics
    return evaluate(problem, pose, intrinsics)


def polish(problem: Problem, pose: np.ndarray, intrinsics: np.ndarray) -> Solution:
    """Adjust cameras that are at a minimum of nearly this problem, by the last stage alone."""
    return adjust(problem, pose, intrinsics, len(_STAGES) - 1)


def solve_globally(problem: Problem, intrinsics: np.ndarray, seed: int = 0) -> Solution | None:
    """Solve without the problem's poses and points. Return None if the tracks do not connect its images."""
    count, by_image = len(problem.pose), intrinsics[problem.camera]
    pose, seen = np.tile(np.eye(3, 4), (count, 1, 1)), problem.observations.rectified(by_image)
    bearings = world_rays(pose, by_image, seen)
    pairs, rotations, weights = [], [], []
    for first, second, a, b in view_pairs(seen, count):
        noise = 1 / np.median(np.minimum(seen.weight[a], seen.weight[b]))
        max_error = _MAX_PAIR_ERROR * noise / np.sqrt(by_image[first, FOCAL] * by_image[second, FOCAL])
        rivals = estimate_relative_poses(bearings[a], bearings[b], max_error, seed, quick=True)
        for rival in rivals:
            pairs.append((first, second))
            rotations.append(rival.second_from_first[:, :3])
            weights.append((1 + len(rival.angles_deg)) / len(rivals))
    linked = np.zeros((count, count), bool)
    linked[tuple(np.reshape(pairs, (-1, 2)).astype(int).T)] = True
    if connected_components(linked, directed=False)[0] > 1:
        return None
    pose[:, :, :3] = average_rotations(count, np.array(pairs), np.array(rotations), np.array(weights))
    try:
        places = position(count, seen.start, seen.image, world_rays(pose, by_image, seen))
    except np.linalg.LinAlgError:
        return None
    pose[:, :, 3] = -np.einsum("nij,nj->ni", pose[:, :, :3], places)
    return reregister_outliers(problem, adjust(problem, pose, intrinsics, 0), seed) if np.isfinite(pose).all() else None


def reregister_outliers(problem: Problem, solution: Solution, seed: int = 0) -> Solution:
    """Pose the images that fit far worse than most from the others' points. A false pair can win at a path's end."""
    seen = problem.observations.rectified(solution.intrinsics[problem.camera])
    count, limit_px = len(solution.pose), _INLIER_SCALES * problem.loss_scale
    inliers = np.bincount(seen.image, solution.structure.errors < limit_px, count)
    shares = inliers / np.maximum(np.bincount(seen.image, minlength=count), 1)
    outliers = np.flatnonzero(shares < _MIN_KEPT_SHARE * np.median(shares))
    points, others = seen.select(~np.isin(seen.image, outliers))
    if not len(outliers) or not len(points):
        return solution
    xyz = evaluate(replace(problem, observations=others), solution.pose, solution.intrinsics).structure.xyz
    pose, known = solution.pose.copy(), np.isin(seen.points, points)
    for image in outliers:
        if len(rows := np.flatnonzero(known & (seen.image == image))) >= _MIN_SHARED:
            shown = np.searchsorted(points, seen.points[rows])
            estimator = PoseEstimator(
                Correspondences(rows, shown, xyz[shown], seen.xy[rows], seen.weight[rows]), limit_px, seed
            )
            pose[image] = estimator.estimate(solution.intrinsics[problem.camera[image]]).cam_from_world
    return min(solution, adjust(problem, pose, solution.intrinsics), key=lambda found: found.cost)


def gain_deviation(problem: Problem, new: Solution, old: Solution) -> float:
    """Return the standard deviation of the difference in cost, from how much the single tracks gain and lose."""
    scale_px = problem.loss_scale
    gains = misfit(old.structure.errors, scale_px) - misfit(new.structure.errors, scale_px)
    return scale_px**2 * float(np.linalg.norm(np.bincount(problem.observations.points, gains)))


def is_better(problem: Problem, new: Solution, old: Solution) -> bool:
    """Return whether the cost falls by more than chance would explain, while every image keeps most of its inliers."""
    seen, scale_px, count = problem.observations, problem.loss_scale, len(problem.pose)
    inliers = [np.bincount(seen.image, s.structure.errors < _INLIER_SCALES * scale_px, count) for s in (new, old)]
    return bool(
        old.cost - new.cost > max(_MIN_GAIN * old.cost, _SIGNIFICANCE * gain_deviation(problem, new, old))
        and (inliers[0] >= _MIN_KEPT_SHARE * inliers[1]).all()
    )


def view_pairs(seen: TrackObservations, count: int) -> list[tuple[int, int, np.ndarray, np.ndarray]]:
    """Return a few pairs for each image: the two images, and the observations (n,) in each of some shared tracks."""
    table = np.full((count, len(seen.start) - 1), -1)
    table[seen.image, seen.points] = np.arange(len(seen.image))
    sees = (table >= 0).astype(np.float32)
    shared = sees @ sees.T
    np.fill_diagonal(shared, 0)
    chosen = minimum_spanning_tree(-shared * (shared >= _MIN_SHARED / 2)).toarray() != 0
    ranked = np.argsort(-shared, axis=1, kind="stable")
    for image, others in enumerate(ranked[:, [rank for rank in _RANKS if rank < count]]):
        chosen[image, others] |= shared[image, others] >= _MIN_SHARED
    pairs = []
    for first, second in np.argwhere(np.triu(chosen | chosen.T)).tolist():
        both = np.flatnonzero((table[first] >= 0) & (table[second] >= 0))
        both = both[evenly(len(both), _PAIR_TRACKS)]
        pairs.append((first, second, table[first, both], table[second, both]))
    return pairs
