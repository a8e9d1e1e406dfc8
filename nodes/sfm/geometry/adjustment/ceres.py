"""Solve a `Problem` with Ceres. Only `solve` imports pyceres and pycolmap."""

from importlib.util import find_spec

import numpy as np

from covimap.nodes.sfm.geometry.adjustment import solver
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Problem
from covimap.nodes.sfm.geometry.cameras import perspective
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, DISTORTION, KIND, READOUT
from covimap.nodes.sfm.geometry.cameras.models import MODELS, params_of

_EXACT_UP_TO_RAD = 0.04  # a pose's step of this angle differs from a rotation by 3e-7; see `ceres_problem._Unknowns`


def why_unsupported(problem: Problem) -> str | None:
    """Return the reason, for a user, why Ceres cannot solve this problem, or None if it can."""
    if find_spec("pyceres") is None:
        return "pyceres is not installed"
    if problem.extra_blocks or problem.frame is not None or len(problem.observations.skew):
        return "the Ceres option does not model rigs or rolling shutters"
    if not all(_colmap_models(problem)):
        return "no camera model of COLMAP has all the intrinsics that are being calibrated"
    wide = np.array([model is not perspective and not model.PERIOD for model in MODELS])
    seen = problem.observations
    rows = np.flatnonzero(wide[problem.intrinsics[:, KIND].astype(int)][problem.camera][seen.image])
    forward = problem.pose[seen.image[rows], 2]
    if (np.einsum("ni,ni->n", forward[:, :3], problem.xyz[seen.points[rows]]) + forward[:, 3] <= 0).any():
        return "a fisheye camera sees points more than 90 degrees off its axis, which COLMAP's model leaves out"
    return None


def solve(problem: Problem, iterations: int, tolerance: float = 1e-4) -> float:
    """Adjust the problem in place as `solver.solve` does, on one thread, and return the cost.

    Raises ValueError for a problem that is `why_unsupported`. Where Ceres ends without a valid solution, such as at a
    negative focal length, our solver takes over from the last valid one.
    """
    if reason := why_unsupported(problem):
        raise ValueError(reason)
    from covimap.nodes.sfm.geometry.adjustment.ceres_problem import CeresProblem

    while True:
        built = CeresProblem(problem, _colmap_models(problem))
        summary, blocks = built.solve(iterations, tolerance), built.parameter_blocks()
        if not (summary.IsSolutionUsable() and all(block.is_valid() for block in blocks)):
            return solver.solve(problem, iterations, tolerance)
        problem.take_solution(blocks, built.xyz)
        iterations -= summary.num_successful_steps + summary.num_unsuccessful_steps
        if iterations <= 0 or built.largest_rotation_rad() <= _EXACT_UP_TO_RAD:
            return 2 * summary.final_cost


def _colmap_models(problem: Problem) -> list[str]:
    """Return for each camera the simplest COLMAP model with all its free and non-zero parameters, or an empty name."""
    intrinsics, needed = problem.intrinsics, problem.owner != FIXED
    needed[:, DISTORTION:READOUT] |= intrinsics[:, DISTORTION:READOUT] != 0
    names = []
    for row, wanted in zip(intrinsics, needed, strict=True):
        model = MODELS[int(row[KIND])]
        wanted[ASPECT] |= row[ASPECT] != 1 and not model.PERIOD
        names.append(next((name for name in model.NAMES if wanted[params_of(name)].sum() == wanted.sum()), ""))
    return names
