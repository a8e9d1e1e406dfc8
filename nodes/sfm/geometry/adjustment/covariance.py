"""How far noise may have moved the cameras of a solved problem: the inverse of their linear system."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from covimap.nodes.sfm.geometry.adjustment import schur
from covimap.nodes.sfm.geometry.adjustment.blocks import WIDTH, Pattern, add_residuals, find_pattern
from covimap.nodes.sfm.geometry.adjustment.problem import Problem
from covimap.nodes.sfm.geometry.adjustment.unknowns import arrange
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.geometry.transforms import centres

_EXACT_UP_TO = 1500  # unknowns; beyond, the covariance is that of random draws
_DRAWS = 96  # which give a standard deviation to 7%
_FLOOR = 1e-11  # of the diagonal: makes finite what nothing holds
_LOOSE = 20.0  # times the median deviation of a pose
_NORMAL_95 = 1.6449


class System(NamedTuple):
    """The cameras' normal equations with the points eliminated, as entries of the lower triangle.

    The six steps of each moving image come first. `intrinsics` (cameras, TERMS) gives the unknown of each term, or -1.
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


def linear_system(problem: Problem) -> System:
    p, moving = problem, problem.gauge.moving
    unknowns = arrange(len(p.pose), moving, p.owner)
    layout = schur.Layout(
        *p.observations, p.camera, moving, unknowns.intrinsic_nodes, unknowns.intrinsic_params, p.loss_scale**2
    )
    priors = [prior.residuals(p.pose, p.intrinsics) for prior in p.priors]
    nodes = [unknowns.node[prior.parameters] for prior in priors]
    pattern = find_pattern(
        layout.start, layout.image, moving, unknowns.intrinsic_nodes[p.camera], nodes, unknowns.width
    )
    blocks, gradient, _ = schur.reduce(layout, pattern, p.pose, p.intrinsics, p.xyz, 0.0)
    for prior, node in zip(priors, nodes, strict=True):
        add_residuals(pattern, node, unknowns.place[prior.parameters], prior.value, prior.jacobian, blocks, gradient)
    first = np.cumsum(pattern.width) - pattern.width
    node, place = unknowns.node[6 * len(p.pose) :], unknowns.place[6 * len(p.pose) :]
    intrinsics = np.where(node >= 0, first[node] + place, -1).reshape(-1, NUM_PARAMS)
    return System(*_entries(pattern, blocks, first), gradient[np.arange(WIDTH) < pattern.width[:, None]], intrinsics)


def _entries(pattern: Pattern, blocks: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    places = np.arange(WIDTH, dtype=np.int32)
    row = first[pattern.row].astype(np.int32)[:, None, None] + places[:, None]
    column = first[pattern.column].astype(np.int32)[:, None, None] + places
    used = (places[:, None] < pattern.width[pattern.row, None, None]) & (row >= column)
    used &= places < pattern.width[pattern.column, None, None]
    return np.broadcast_to(row, used.shape)[used], np.broadcast_to(column, used.shape)[used], blocks[used]


@dataclass(frozen=True)
class Deviations:
    """Columns of changes to the cameras. A covariance is the sum of the products of two rows.

    `turn` and `shift` (moving, 3, k) are rotation vectors and motions of the centres, both in the world's frame.
    `intrinsics` (cameras, TERMS) gives each term's row of `params` (m + 1, k), whose last is zero.
    """

    turn: np.ndarray
    shift: np.ndarray
    params: np.ndarray
    intrinsics: np.ndarray

    @classmethod
    def of_steps(cls, pose: np.ndarray, steps: np.ndarray, intrinsics: np.ndarray) -> "Deviations":
        """From columns `steps` of the unknowns of a `System`, for the poses of its moving images."""
        count, back = len(pose), -pose[:, :, :3].swapaxes(1, 2)
        own = steps[: 6 * count].reshape(count, 6, -1)
        params = np.vstack([steps[6 * count :], np.zeros(steps.shape[1])])
        return cls(back @ own[:, :3], back @ own[:, 3:], params, np.where(intrinsics < 0, -1, intrinsics - 6 * count))

    def aligned(self, pose: np.ndarray, depth: float) -> "Deviations":
        """Less the similarity that `align_poses` would take out of each column.

        A pose that next to nothing holds has no say in that, or all would seem as loose as it is.
        """
        (turn, shift), lever2 = _similarities(pose), 2 * (0.1 * depth) ** 2
        variance = np.sum(self.shift**2, axis=(1, 2)) + lever2 * np.sum(self.turn**2, axis=(1, 2))
        held = ~(variance > _LOOSE**2 * np.sort(variance)[len(pose) // 2])
        by_turn, by_shift, flat = turn[held].reshape(-1, 7), shift[held].reshape(-1, 7), (3 * held.sum(), -1)
        fit = np.linalg.pinv(by_shift.T @ by_shift + lever2 * by_turn.T @ by_turn, hermitian=True)
        amounts = fit @ (
            by_shift.T @ self.shift[held].reshape(flat) + lever2 * by_turn.T @ self.turn[held].reshape(flat)
        )
        return Deviations(self.turn - turn @ amounts, self.shift - shift @ amounts, self.params, self.intrinsics)

    def of_param(self, param: int) -> np.ndarray:
        """By camera, the standard deviation of one term of its lens."""
        return np.linalg.norm(self.params[self.intrinsics[:, param]], axis=1)


def _similarities(pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The turns and shifts (n, 3, 7) of the cameras under each freedom of a similarity."""
    arms = centres(pose) - centres(pose).mean(axis=0)
    turn, shift = np.zeros((2, len(pose), 3, 7))
    turn[:, :, :3] = shift[:, :, 3:6] = np.eye(3)
    shift[:, :, :3], shift[:, :, 6] = np.cross(np.eye(3), arms[:, None]).swapaxes(1, 2), arms
    return turn, shift


def hold_gauge(system: System, pose: np.ndarray) -> System:
    """With stiff springs on the best-held pose, and on the one coordinate of another that says most of the scale."""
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
    """For weighted errors of variance 1. Where every image moves, they are relative to the model as a whole."""
    pose, system = problem.pose[: problem.gauge.moving], linear_system(problem)
    floating = len(pose) == len(problem.pose)
    system = hold_gauge(system, pose) if floating else system
    root = _exact_root(system) if len(system.gradient) <= _EXACT_UP_TO else _drawn_root(system)
    found = Deviations.of_steps(pose, root, system.intrinsics)
    return found.aligned(pose, problem.gauge.depth) if floating else found


def factor(matrix: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor. Where rounding has left the matrix indefinite, its diagonal is raised."""
    for raised in (0.0, *np.logspace(-10, 2, 7)):
        lifted = matrix + np.diag(raised * (np.abs(matrix.diagonal()) + 1e-9)) if raised else matrix
        lower, failed = lapack.dpotrf(lifted.T, lower=True)
        if not failed:
            return lower
    raise np.linalg.LinAlgError("the cameras' system is not finite")


def _exact_root(system: System) -> np.ndarray:
    return lapack.dtrtri(factor(system.dense()), lower=True, overwrite_c=True)[0].T


def _drawn_root(system: System) -> np.ndarray:
    from scipy.sparse import csc_array, tril  # most maps never need them
    from scipy.sparse.linalg import splu

    size = len(system.gradient)
    lower = csc_array((system.value, (system.row, system.column)), (size, size))
    matrix = csc_array(lower + tril(lower, -1).T)
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    noise = np.random.default_rng(0).standard_normal((size, _DRAWS)) / np.sqrt(_DRAWS)
    forces = factors.L @ (np.sqrt(np.abs(factors.U.diagonal()))[:, None] * noise)  # their covariance is the matrix
    return factors.solve(forces[factors.perm_r])


def bound_95(columns: np.ndarray) -> np.ndarray:
    """The length (n,) that 95% of normal vectors stay under, from their deviations (n, 3, k).

    The squared length is taken as the scaled chi-square of its mean and variance, with Wilson and Hilferty's quantile.
    """
    covariance = columns @ columns.swapaxes(1, 2)
    mean = np.trace(covariance, axis1=1, axis2=2)
    spread = 2 / 9 * np.sum(covariance**2, axis=(1, 2)) / np.maximum(mean**2, 1e-300)
    return np.sqrt(mean * (1 - spread + _NORMAL_95 * np.sqrt(spread)) ** 3)
