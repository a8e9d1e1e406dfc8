"""The covariance of a solved problem's poses and intrinsics: the inverse of its reduced camera system."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from covimap.nodes.sfm.geometry.adjustment.blocks import WIDTH, BlockPattern
from covimap.nodes.sfm.geometry.adjustment.problem import Problem
from covimap.nodes.sfm.geometry.adjustment.reduced_system import ReducedSystem
from covimap.nodes.sfm.geometry.transforms import by_similarity, centres

_EXACT_UP_TO = 1500  # unknowns; beyond, the covariance is that of random draws
_DRAWS = 96  # which give a standard deviation to 7%
_FLOOR = 1e-11  # of the diagonal: makes finite what nothing holds
_UNCONSTRAINED_MEDIANS = 20.0  # times the median deviation of a pose
_NORMAL_95 = 1.6449

_Solver = Callable[[np.ndarray], np.ndarray]  # multiplies columns by the inverse of the matrix


class NormalEquations(NamedTuple):
    """The reduced camera system, as the entries of its lower triangle.

    The six parameters of each moving frame come first. `intrinsics` (cameras, NUM_PARAMS) gives the unknown of each
    intrinsic parameter, or -1.
    """

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    intrinsics: np.ndarray

    def dense(self) -> np.ndarray:
        matrix = np.zeros((len(self.gradient),) * 2)
        matrix[self.row, self.column] = matrix[self.column, self.row] = self.value
        return matrix


def linear_system(problem: Problem) -> NormalEquations:
    """Return the undamped normal equations of a problem where it stands, with the points eliminated."""
    system = ReducedSystem(problem, compact=False)
    pattern, (blocks, gradient, _) = system.pattern, system.linearise(system.start, 0.0)
    first, (node, place) = np.cumsum(pattern.width) - pattern.width, np.divmod(system.index[1], WIDTH)
    intrinsics = np.where(node >= 0, first[node] + place, -1)
    gradient = gradient[np.arange(WIDTH) < pattern.width[:, None]]
    return NormalEquations(*_entries(pattern, blocks, first), gradient, intrinsics)


def _entries(pattern: BlockPattern, blocks: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    places = np.arange(WIDTH, dtype=np.int32)
    row = first[pattern.row].astype(np.int32)[:, None, None] + places[:, None]
    column = first[pattern.column].astype(np.int32)[:, None, None] + places
    used = (places[:, None] < pattern.width[pattern.row, None, None]) & (row >= column)
    used &= places < pattern.width[pattern.column, None, None]
    return np.broadcast_to(row, used.shape)[used], np.broadcast_to(column, used.shape)[used], blocks[used]


@dataclass(frozen=True)
class Deviations:
    """A square root of the covariance: that of two quantities is the dot product of their rows.

    `turn` and `shift` (moving, 3, k) are rotation vectors and motions of the centres, both in the world's frame.
    `intrinsics` (cameras, NUM_PARAMS) gives each parameter's row of `params` (m + 1, k), whose last is zero.
    """

    turn: np.ndarray
    shift: np.ndarray
    params: np.ndarray
    intrinsics: np.ndarray

    @classmethod
    def of_steps(cls, pose: np.ndarray, steps: np.ndarray, intrinsics: np.ndarray) -> "Deviations":
        """Convert columns `steps` of the unknowns of `NormalEquations`, given the moving frames' `pose` (n, 3, 4)."""
        count, back = len(pose), -pose[:, :, :3].swapaxes(1, 2)
        own = steps[: 6 * count].reshape(count, 6, -1)
        params = np.vstack([steps[6 * count :], np.zeros(steps.shape[1])])
        return cls(back @ own[:, :3], back @ own[:, 3:], params, np.where(intrinsics < 0, -1, intrinsics - 6 * count))

    def aligned(self, pose: np.ndarray, depth: float) -> "Deviations":
        """Return the deviations without the similarity that `align_poses` would take out of each column.

        A pose that is hardly constrained is left out of the fit, or all would seem as uncertain as it is.
        """
        arms = centres(pose) - centres(pose).mean(axis=0)
        turn, shift = np.tile(np.eye(3, 7), (len(pose), 1, 1)), by_similarity(arms)
        lever2 = 2 * (0.1 * depth) ** 2
        variance = np.sum(self.shift**2, axis=(1, 2)) + lever2 * np.sum(self.turn**2, axis=(1, 2))
        held = ~(variance > _UNCONSTRAINED_MEDIANS**2 * np.sort(variance)[len(pose) // 2])
        by_turn, by_shift, flat = turn[held].reshape(-1, 7), shift[held].reshape(-1, 7), (3 * held.sum(), -1)
        fit = np.linalg.pinv(by_shift.T @ by_shift + lever2 * by_turn.T @ by_turn, hermitian=True)
        amounts = fit @ (
            by_shift.T @ self.shift[held].reshape(flat) + lever2 * by_turn.T @ self.turn[held].reshape(flat)
        )
        return Deviations(self.turn - turn @ amounts, self.shift - shift @ amounts, self.params, self.intrinsics)

    def of_param(self, param: int) -> np.ndarray:
        """Return the standard deviation (cameras,) of one intrinsic parameter."""
        return np.linalg.norm(self.params[self.intrinsics[:, param]], axis=1)


def hold_gauge(system: NormalEquations, pose: np.ndarray) -> NormalEquations:
    """Fix the gauge by stiff priors on the best-constrained pose, and on the coordinate that best gives the scale."""
    count, on_diagonal = len(pose), np.flatnonzero(system.row == system.column)
    places = on_diagonal[np.argsort(system.row[on_diagonal])]
    stiffness = system.value[places][: 6 * count].reshape(count, 6)
    first = int(np.argmax(stiffness[:, :3].sum(axis=1)))
    by_scale = np.einsum("nij,nj->ni", pose[:, :, :3], centres(pose) - centres(pose[first]))
    second, axis = np.unravel_index(np.argmax(by_scale**2 * stiffness[:, 3:]), by_scale.shape)
    value = system.value.copy()
    value[places] = np.abs(value[places]) * (1 + _FLOOR) + 1e-12
    value[places[[*range(6 * first, 6 * first + 6), 6 * second + 3 + axis]]] *= 2
    return system._replace(value=value)


def deviations(problem: Problem) -> Deviations:
    """Return the deviations for weighted errors of variance 1. If every frame moves, they are relative to the model."""
    return consider(problem, np.zeros(problem.owner.shape, bool)).free


class Considered(NamedTuple):
    """The deviations while some intrinsics are `held` and while they are `free`, and the one `step` if they are freed.

    That step would lower the cost by `gain`.
    """

    held: Deviations
    free: Deviations
    step: Deviations
    gain: float


def consider(problem: Problem, params: np.ndarray) -> Considered:
    """Tell what it means for the poses that an adjustment held these of the problem's free intrinsics, by camera."""
    pose, system = problem.pose[: problem.gauge.moving], linear_system(problem)
    floating = len(pose) == len(problem.pose)
    system = hold_gauge(system, pose) if floating else system
    root, solve = _exact_root(system) if len(system.gradient) <= _EXACT_UP_TO else _drawn_root(system)
    rows = np.unique(system.intrinsics[params])
    covariance = solve((np.arange(len(root))[:, None] == rows).astype(float))
    response = covariance @ np.linalg.inv(covariance[rows])  # of every unknown to a change of these
    change = -covariance.T @ system.gradient
    steps = root - response @ root[rows], root, response @ change[:, None]
    found = [Deviations.of_steps(pose, columns, system.intrinsics) for columns in steps]
    held, free, step = (part.aligned(pose, problem.gauge.depth) if floating else part for part in found)
    return Considered(held, free, step, float(change @ np.linalg.solve(covariance[rows], change)))


def factor(matrix: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor. Where rounding has left the matrix indefinite, its diagonal is raised."""
    for raised in (0.0, *np.logspace(-10, 2, 7)):
        lifted = matrix + np.diag(raised * (np.abs(matrix.diagonal()) + 1e-9)) if raised else matrix
        lower, failed = lapack.dpotrf(lifted.T, lower=True)
        if not failed:
            return lower
    raise np.linalg.LinAlgError("the cameras' system is not finite")


def _exact_root(system: NormalEquations) -> tuple[np.ndarray, _Solver]:
    root = lapack.dtrtri(factor(system.dense()), lower=True, overwrite_c=True)[0].T
    return root, lambda right: root @ (root.T @ right)


def _drawn_root(system: NormalEquations) -> tuple[np.ndarray, _Solver]:
    from scipy.sparse import csc_array, tril  # most maps never need them
    from scipy.sparse.linalg import splu

    size = len(system.gradient)
    lower = csc_array((system.value, (system.row, system.column)), (size, size))
    matrix = csc_array(lower + tril(lower, -1).T)
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    noise = np.random.default_rng(0).standard_normal((size, _DRAWS)) / np.sqrt(_DRAWS)
    forces = factors.L @ (np.sqrt(np.abs(factors.U.diagonal()))[:, None] * noise)  # their covariance is the matrix
    return factors.solve(forces[factors.perm_r]), factors.solve


def bound_95(columns: np.ndarray) -> np.ndarray:
    """Return the length (n,) that 95% of normal vectors stay under, from their deviations (n, 3, k).

    The squared length is taken as the scaled chi-square of its mean and variance, with Wilson and Hilferty's quantile.
    """
    covariance = columns @ columns.swapaxes(1, 2)
    mean = np.trace(covariance, axis1=1, axis2=2)
    spread = 2 / 9 * np.sum(covariance**2, axis=(1, 2)) / np.maximum(mean**2, 1e-300)
    return np.sqrt(mean * (1 - spread + _NORMAL_95 * np.sqrt(spread)) ** 3)
