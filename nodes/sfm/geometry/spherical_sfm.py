"""Solve for the frames of a camera that someone holds out while turning on the spot.

Under such *spherical motion* (Ventura, "Structure from Motion on a Sphere", ECCV 2016) each pair is nearly a rotation,
so no initial pair is sound. The focal length trades against the length of the arm, and a solution that is turned inside
out, with the camera behind the axis, fits about as well as the true one. So the solution starts from the true side.
"""

from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.geometry import global_sfm
from covimap.nodes.sfm.geometry.adjustment import solver
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Problem
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.estimators.homography import relief_deg
from covimap.nodes.sfm.geometry.estimators.structure import world_rays
from covimap.nodes.sfm.geometry.global_sfm import Solution
from covimap.nodes.sfm.geometry.transforms import centres, nearest_rotation, unit

_ARM = 0.1  # of the scene's distance, to start from
_MIN_SHARED = 15  # tracks of two frames
_MIN_TURN_DEG = 60.0  # between the viewing directions of some two frames
_ROUNDS = 4  # of reweighting
_FOCAL_BELOW = 0.85  # of an estimate that takes the pairs for rotations, and so is too long by the arm's share
_ITERATIONS = 30
# By stage: how many of the intrinsics are free, and the factor on the loss scale.
_STAGES = ((0, 3.0), (0, 1.0), (DISTORTION, 1.0), (NUM_PARAMS, 1.0))
_RELIEF_PER_ERROR = 3.0
_RELIEF_STEP = 2  # between the frames of a pair whose relief is measured


def solve_turn(chain: Problem) -> Solution | None:
    """Solve a chain of frames whose tracks close no loop. Return None unless it is a turn that shows depth."""
    solution = _solve_from_below(chain, chain.intrinsics)
    if solution is not None and solution.intrinsics[0, FOCAL] < np.sqrt(_FOCAL_BELOW) * chain.intrinsics[0, FOCAL]:
        again = chain.intrinsics.copy()
        again[:, FOCAL] = solution.intrinsics[:, FOCAL]
        solution = _solve_from_below(chain, again)
    return solution if solution and faces_outward(solution.pose) and _shows_relief(chain, solution) else None


def _solve_from_below(chain: Problem, intrinsics: np.ndarray) -> Solution | None:
    start = intrinsics.copy()
    start[chain.owner[:, FOCAL] != FIXED, FOCAL] *= _FOCAL_BELOW
    if (pose := _chained_poses(chain, start)) is None:
        return None
    # A longer focal length leads to a shorter arm, and through none to the wrong side. So it is approached from below.
    stage = _at_unit_distance(chain, pose, start)
    solutions = []
    for params, widening in _STAGES:
        stage.owner = np.where(np.arange(NUM_PARAMS) < params, chain.owner, FIXED)
        _adjust(stage, widening * chain.loss_scale)
        solutions.append(global_sfm.evaluate(chain, stage.pose, stage.intrinsics))
    *_, plain, distorted = solutions  # distortion slides along the same valley, so it stays unless it clearly gains
    return distorted if global_sfm.is_better(chain, distorted, plain) else plain


def faces_outward(pose: np.ndarray) -> bool:
    """Return whether cameras (n, 3, 4) move to the side to which they turn."""
    places, forward = centres(pose), pose[:, 2, :3]
    return bool(np.vdot(places - places.mean(axis=0), forward - forward.mean(axis=0)) > 0)


def _shared_bearings(problem: Problem, intrinsics: np.ndarray, step: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the matched bearings (n, 3) of each frame and the one that comes `step` later."""
    count, by_image = len(problem.pose), intrinsics[problem.camera]
    seen = problem.observations.rectified(by_image)
    bearings = world_rays(np.tile(np.eye(3, 4), (count, 1, 1)), by_image, seen)
    table = np.full((count, len(seen.start) - 1), -1)
    table[seen.image, seen.points] = np.arange(len(seen.image))
    pairs = ((a, b, (a >= 0) & (b >= 0)) for a, b in zip(table, table[step:], strict=False))
    return [(bearings[a[both]], bearings[b[both]]) for a, b, both in pairs]


def _chained_poses(chain: Problem, intrinsics: np.ndarray) -> np.ndarray | None:
    """Return poses on a sphere, from the rotations of a scene at distance 1, or None if the camera hardly turns."""
    pose = np.tile(np.column_stack([np.eye(3), (0, 0, -_ARM)]), (len(chain.pose), 1, 1))
    for row, bearings in enumerate(_shared_bearings(chain, intrinsics, 1)):
        if len(bearings[0]) < _MIN_SHARED:
            return None
        (before, after), weight = unit(np.add(bearings, (0, 0, _ARM))), np.ones(len(bearings[0]))
        for _ in range(_ROUNDS):
            rotation = nearest_rotation((after.T * weight) @ before)
            errors = np.linalg.norm(before @ rotation.T - after, axis=1)
            weight = 1 / (1 + (errors / (2 * np.median(errors) + 1e-9)) ** 2)
        pose[row + 1, :, :3] = rotation @ pose[row, :, :3]
    forward = pose[:, 2, :3]
    return pose if (forward @ forward.T).min() < np.cos(np.radians(_MIN_TURN_DEG)) else None


def _at_unit_distance(problem: Problem, pose: np.ndarray, intrinsics: np.ndarray) -> Problem:
    """Return the problem with all its points at distance 1, since rays that are nearly parallel may meet anywhere."""
    seen = problem.observations.rectified(intrinsics[problem.camera])
    middle = (seen.start[:-1] + seen.start[1:]) // 2
    xyz = centres(pose)[seen.image[middle]] + world_rays(pose, intrinsics[problem.camera], seen)[middle]
    return replace(problem, pose=pose, intrinsics=intrinsics, xyz=xyz)


def _adjust(problem: Problem, loss_scale: float) -> None:
    problem.loss_scale = loss_scale
    solver.solve(problem, _ITERATIONS, tolerance=1e-5 * loss_scale)


def _shows_relief(problem: Problem, solution: Solution) -> bool:
    """Return whether the solution explains much that no homography does. On a tripod, a wrong lens fakes an arm."""
    pairs = [
        pair for pair in _shared_bearings(problem, solution.intrinsics, _RELIEF_STEP) if len(pair[0]) >= _MIN_SHARED
    ]
    if not pairs:
        return False
    relief_px = np.radians(np.quantile([relief_deg(*pair) for pair in pairs], 0.75)) * solution.intrinsics[0, FOCAL]
    error_px = np.quantile(solution.structure.errors / problem.observations.weight, 0.75)
    return bool(relief_px > _RELIEF_PER_ERROR * error_px)
