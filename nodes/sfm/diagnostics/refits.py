"""Would the observations fit better with a freedom that the mapper did not allow, and how far would the poses move?

This is Rao's score test. One linear system, in which each image has a lens of its own, answers for every freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from covimap.nodes.sfm.diagnostics.parts import gather
from covimap.nodes.sfm.diagnostics.residuals import offsets
from covimap.nodes.sfm.diagnostics.submap import Submap
from covimap.nodes.sfm.geometry.adjustment import solver
from covimap.nodes.sfm.geometry.adjustment.covariance import Deviations, factor, hold_gauge, linear_system
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.shapes import pair_changes_deg
from covimap.nodes.sfm.scene.calibration import own_params
from covimap.protocol.cameras import PANORAMA

_TERMS = 8  # the first of a lens: its affine terms, and four of distortion
_POINTS_PER_IMAGE = 100
_BY_CHANCE = 0.5  # standard deviations of a gain
_ROUNDS, _ITERATIONS, _SETTLED = 8, 8, 0.01
_COUNTED_UP_TO_DEG = 3.0  # so that a few close pairs do not decide a mean

_USUAL = FOCAL, DISTORTION
_CENTRE = CX, CY
# By name, the terms that a group shares and those of each image's own. The simpler come first.
FREEDOMS: dict[str, tuple[tuple[int, ...], tuple[int, ...]]] = {
    "focal": ((FOCAL,), ()),
    "radial": ((*_USUAL, DISTORTION + 1), ()),
    "aspect": ((*_USUAL, ASPECT), ()),
    "centre": ((*_USUAL, *_CENTRE), ()),
    "lens": (tuple(range(_TERMS)), ()),
    "own focal": (_USUAL, (FOCAL,)),
    "own aspect": (_USUAL, (ASPECT,)),
    "own centre": (_USUAL, _CENTRE),
    "own crop": (_USUAL, (FOCAL, *_CENTRE)),
    "own lens": (tuple(range(_TERMS)), (FOCAL, ASPECT, *_CENTRE, DISTORTION)),
}


@dataclass(frozen=True)
class Refit:
    """Of the model's `rows` under one freedom.

    `gain` is the share of the squared error that it removes beyond what chance would, and `deviations` is that in
    standard deviations. The usual focal length would change by `focal_share`, and the images at `pose` be `moved`.
    With all the points, and not a sample, it would gain `dispersion` times what chance does.
    """

    freedom: str
    rows: np.ndarray
    gain: float
    deviations: float
    dispersion: float
    focal_share: float
    pose: np.ndarray
    moved: Deviations

    @cached_property
    def moved_deg(self) -> np.ndarray:
        """By image, the mean over the others of the larger of the changes to their rotation and to their direction."""
        angles = pair_changes_deg(self.pose, self.moved.turn[:, :, 0], self.moved.shift[:, :, 0])
        return np.minimum(angles, _COUNTED_UP_TO_DEG).sum(axis=1) / (len(self.pose) - 1)


def refit(e: Submap, rows: np.ndarray, per_image: int, noise: float) -> list[Refit]:
    """Under each of the `FREEDOMS`, in their order."""
    part, count = gather(e, rows, per_image, noise), len(rows)
    problem = part.problem
    known = [e.calibrations[camera] for camera in e.camera[rows]]
    free = np.array([calibration.camera.model != PANORAMA for calibration in known])
    if not free.any() or len(problem.xyz) < count:
        return []
    owner = np.full((count, NUM_PARAMS), FIXED)
    owner[:, :_TERMS] = np.arange(count)[:, None]
    problem = replace(problem, camera=np.arange(count), intrinsics=e.intrinsics[e.camera[rows]], owner=owner, priors=[])
    system = hold_gauge(linear_system(problem), problem.pose)

    matrix, posed = system.dense(), 6 * count
    lower = factor(matrix[:posed, :posed])
    whitened = solve_triangular(
        lower, np.column_stack([matrix[:posed, posed:], system.gradient[:posed]]), lower=True, check_finite=False
    )
    coupling, pull = whitened[:, :-1], whitened[:, -1]
    stiffness, gradient = matrix[posed:, posed:] - coupling.T @ coupling, system.gradient[posed:] - coupling.T @ pull

    seen = problem.observations
    errors2 = np.sum(
        offsets(problem.intrinsics, problem.pose, problem.xyz, seen.image, seen.points.astype(np.int32), seen.xy) ** 2,
        axis=1,
    )
    errors2 *= seen.weight**2
    cost = float(np.sum(errors2 / (1 + errors2 / problem.loss_scale**2))) + 1e-9
    variance = cost / max(2 * len(errors2) - 3 * len(problem.xyz) - posed, 1)
    sampled = len(errors2) / np.sum(1 / part.chance[seen.points])

    spread = np.full((count, _TERMS), 0.2)  # wide beside what any real lens differs by, but finite
    spread[:, FOCAL], spread[:, _CENTRE] = (
        0.5 * problem.intrinsics[:, FOCAL],
        0.15 * e.size[rows].max(axis=1, keepdims=True),
    )
    had = np.array([own_params(calibration)[:_TERMS] for calibration in known])
    groups = np.unique(e.group[rows], return_inverse=True)[1]
    found = []
    for name, (shared, own) in FREEDOMS.items():
        alone = (had | np.isin(range(_TERMS), own)) & free[:, None]
        params = np.flatnonzero(alone | (np.isin(range(_TERMS), shared) & free[:, None]))
        keys = np.where(alone, count + np.arange(count)[:, None], groups[:, None]) * _TERMS + np.arange(_TERMS)
        params = params[np.argsort(keys.ravel()[params], kind="stable")]
        _, starts, unknown = np.unique(keys.ravel()[params], return_index=True, return_inverse=True)
        scale = spread.ravel()[params[starts]]
        normal = np.add.reduceat(np.add.reduceat(stiffness[np.ix_(params, params)], starts, 0), starts, 1)
        slope = np.add.reduceat(gradient[params], starts) * scale
        step = -cho_solve(
            (factor(normal * np.outer(scale, scale) + np.eye(len(scale))), True), slope, check_finite=False
        )
        change = np.zeros(count * _TERMS)
        change[params] = (step * scale)[unknown]
        poses = -solve_triangular(lower, coupling @ change, lower=True, trans="T", check_finite=False)
        moved = Deviations.of_steps(problem.pose, poses[:, None], system.intrinsics)
        gain = -float(slope @ step) - variance * len(step)
        deviations = gain / variance / np.sqrt(2 * len(step))
        dispersion = 1 + max(deviations - _BY_CHANCE, 0) * np.sqrt(2 / len(step)) / sampled
        focal_share = float(np.median(np.abs(change[FOCAL::_TERMS]) / problem.intrinsics[:, FOCAL]))
        found.append(Refit(name, rows, gain / cost, deviations, dispersion, focal_share, problem.pose, moved))
    return found


def calibrated_focal(e: Submap, rows: np.ndarray, row: int, noise: float) -> float:
    """Of one of the `rows`, after adjusting them with a focal length and a radial term for each camera."""
    problem = gather(e, rows, _POINTS_PER_IMAGE, noise).problem
    problem.owner[:, _USUAL], problem.priors = np.arange(len(problem.intrinsics))[:, None], []
    problem.loss_scale *= 10  # the way there leads through larger errors
    camera = problem.camera[np.searchsorted(rows, row)]
    for _ in range(_ROUNDS):  # each starts undamped, and so tries a leap along the valley
        before = problem.intrinsics[camera, FOCAL]
        solver.solve(problem, _ITERATIONS, tolerance=1e-4)
        if abs(problem.intrinsics[camera, FOCAL] / before - 1) < _SETTLED:
            break
    return float(problem.intrinsics[camera, FOCAL])
