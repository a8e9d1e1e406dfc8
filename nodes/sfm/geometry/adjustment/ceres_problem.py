"""A `Problem` in Ceres' terms: COLMAP's reprojection costs, and our priors as Python cost functions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyceres
import pycolmap
from pycolmap import cost_functions
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.adjustment.parameter_blocks import FIXED, ParameterBlock
from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_steps import IntrinsicStepsPrior
from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_values import IntrinsicValuesPrior
from covimap.nodes.sfm.geometry.adjustment.priors.positions import PositionsPrior
from covimap.nodes.sfm.geometry.adjustment.problem import Prior, Problem
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import params_of, to_camera
from covimap.nodes.sfm.geometry.transforms import stepped

_ROWS = 48  # of a prior in one cost function, whose Jacobian is dense
_CONSTRAINT_WEIGHT = 1.0  # over that of all a camera's observations; much more would slow Ceres through its damping

pyceres.logging.minloglevel = int(pyceres.logging.FATAL)  # or glog reports each failed step, in files of its own too


class _Unknowns:
    """Ceres' parameter `blocks`, but for the points: a step for each pose, and then each camera's COLMAP parameters.

    COLMAP's costs hold a pose in one block, for which pyceres has no manifold. So each pose is a constant one followed
    by a free step, whose quaternion (q, 1) keeps its 1. That is a rotation up to an error of 2 |q|^4.
    """

    def __init__(self, problem: Problem, models: list[str]) -> None:
        self.problem, self.places = problem, [params_of(model) for model in models]
        self.steps = np.tile([0.0, 0, 0, 1, 0, 0, 0], (len(problem.pose), 1))
        params = [np.array(to_camera(*camera).params) for camera in zip(problem.intrinsics, models, strict=True)]
        self.blocks = [*self.steps, *params]
        free = problem.owner != FIXED
        free[:, ASPECT] |= free[:, FOCAL]  # its place holds fy, which follows fx
        self.free = [(np.arange(7) != 3) & (frame < problem.gauge.moving) for frame in range(len(problem.pose))]
        self.free += [row[places] for row, places in zip(free, self.places, strict=True)]

    def values(self, blocks: list[int], numbers: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return all poses and intrinsics, if these free `blocks` hold these `numbers` and the rest are unchanged."""
        steps, intrinsics = np.zeros((len(self.steps), 7)), self.problem.intrinsics.copy()
        for block, values in zip(blocks, numbers, strict=True):
            if (camera := block - len(steps)) < 0:
                steps[block] = values
                continue
            intrinsics[camera, self.places[camera]] = values
            if ASPECT in self.places[camera]:
                intrinsics[camera, ASPECT] /= intrinsics[camera, FOCAL]
        length = np.linalg.norm(steps[:, :3], axis=1, keepdims=True) + 1e-300
        rotations = steps[:, :3] / length * np.arctan2(2 * length, 1 - 2 * length**2)
        return stepped(self.problem.pose, np.hstack([rotations, steps[:, 4:]])), intrinsics

    def by_block(self, block: int, values: np.ndarray) -> np.ndarray:
        """Return the derivatives (NUM_PARAMS, n) of our step of a pose or a camera by the n `values` of its block."""
        derivatives = np.zeros((NUM_PARAMS, len(values)))
        if (camera := block - len(self.steps)) < 0:
            cross_q, cross_shift = np.cross(np.eye(3), [[values[:3]], [values[4:]]])  # as matrices
            derivatives[:3, :3] = 2 * (np.eye(3) + cross_q)
            derivatives[3:6, :3], derivatives[3:6, 4:] = cross_shift @ derivatives[:3, :3], np.eye(3)
            return derivatives
        derivatives[self.places[camera]] = np.eye(len(values))
        if ASPECT in self.places[camera]:
            fx, fy = values[:2]
            derivatives[ASPECT, :2] = -fy / fx**2, 1 / fx
        return derivatives


class _PriorCost(pyceres.CostFunction):
    """Some `rows` of a prior's residuals, as a function of the free `blocks` that they depend on."""

    def __init__(self, unknowns: _Unknowns, prior: Prior, rows: slice) -> None:
        super().__init__()
        self._unknowns, self._prior, self._rows = unknowns, prior, rows
        problem, frames = unknowns.problem, len(unknowns.steps)
        numbers = prior.residuals(problem.pose, problem.intrinsics).parameters[rows]
        camera, param = np.divmod(numbers - 6 * frames, NUM_PARAMS)
        self._block = np.where(camera < 0, numbers // 6, frames + camera)
        self._place = np.where(camera < 0, numbers % 6, param)
        used = np.unique(self._block).tolist()
        self.blocks = [block for block in used if unknowns.free[block].any()] or used[:1]
        self.set_num_residuals(len(numbers))
        self.set_parameter_block_sizes([len(unknowns.blocks[block]) for block in self.blocks])

    def Evaluate(self, parameters: list[np.ndarray], residuals: np.ndarray, jacobians: Any) -> bool:
        found = self._prior.residuals(*self._unknowns.values(self.blocks, parameters))
        residuals[:] = found.value[self._rows]
        for block, values, jacobian in zip(self.blocks, parameters, jacobians or (), strict=False):
            if jacobian is not None:
                row, column = np.nonzero(self._block == block)
                ours = np.zeros((len(residuals), NUM_PARAMS))
                np.add.at(ours, (row, self._place[row, column]), found.jacobian[self._rows][row, column])
                jacobian[:] = (ours @ self._unknowns.by_block(block, values)).ravel()
        return bool(np.isfinite(residuals).all())


class CeresProblem:
    """Works on copies of a problem's arrays. `models` names a COLMAP model for each camera."""

    def __init__(self, problem: Problem, models: list[str]) -> None:
        self._problem, self._ceres, self._unknowns = problem, pyceres.Problem(), _Unknowns(problem, models)
        self.xyz = problem.xyz.astype(float, order="C")
        self._starts = list(
            np.column_stack([Rotation.from_matrix(problem.pose[:, :, :3]).as_quat(), problem.pose[:, :, 3]])
        )
        blocks, free = self._unknowns.blocks, self._unknowns.free
        self._add_observations(models)
        for prior in problem.priors + self._constraints():
            for cost in self._prior_costs(prior):
                self._ceres.add_residual_block(cost, None, [blocks[block] for block in cost.blocks])
        for values, is_free in zip(blocks + self._starts, free + [np.zeros(7, bool)] * len(self._starts), strict=True):
            self._ceres.add_parameter_block(values, len(values))
            if not is_free.any():
                self._ceres.set_parameter_block_constant(values)
            elif not is_free.all():
                self._ceres.set_manifold(values, pyceres.SubsetManifold(len(values), np.flatnonzero(~is_free).tolist()))

    def solve(self, iterations: int, tolerance: float) -> pyceres.SolverSummary:
        """Run Levenberg-Marquardt with our solver's damping, on one thread so that the result repeats."""
        options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
        options.linear_solver_type = pyceres.LinearSolverType.SPARSE_SCHUR
        options.max_num_iterations, options.function_tolerance = iterations, tolerance
        options.initial_trust_region_radius, options.max_trust_region_radius = 1e5, 1e9
        options.parameter_tolerance = 0.0  # it is relative to the points' coordinates, and one may be far away
        options.logging_type, options.num_threads = pyceres.LoggingType.SILENT, 1
        pyceres.solve(options, self._ceres, summary)
        return summary

    def parameter_blocks(self) -> list[ParameterBlock]:
        """Return the present poses and intrinsics as our blocks, with the `_constraints` met exactly."""
        unknowns, owner = self._unknowns, self._problem.owner
        free = [block for block, is_free in enumerate(unknowns.free) if is_free.any()]
        pose, found = unknowns.values(free, [unknowns.blocks[block] for block in free])
        intrinsics, (camera, param) = self._problem.intrinsics.copy(), np.nonzero(owner != FIXED)
        intrinsics[camera, param] = found[owner[camera, param], param]
        return [b.with_value(v) for b, v in zip(self._problem.parameter_blocks(), (pose, intrinsics), strict=True)]

    def largest_rotation_rad(self) -> float:
        return 2 * float(np.linalg.norm(self._unknowns.steps[:, :3], axis=1).max())

    def _add_observations(self, models: list[str]) -> None:
        problem, seen, blocks = self._problem, self._problem.observations, self._unknowns.blocks
        images = [
            (pycolmap.CameraModelId(models[camera]), [blocks[image], start, blocks[len(self._starts) + camera]])
            for image, (start, camera) in enumerate(zip(self._starts, problem.camera, strict=True))
        ]
        loss, points, used = pyceres.CauchyLoss(problem.loss_scale), list(self.xyz), seen.weight > 0
        covariances = np.eye(2) / seen.weight[used, None, None].astype(float) ** 2
        columns = seen.points[used].tolist(), seen.image[used].tolist(), seen.xy[used].astype(float), covariances
        for point, image, xy, covariance in zip(*columns, strict=True):
            model, own = images[image]
            cost = cost_functions.RigReprojErrorCost(model, covariance, xy)
            self._ceres.add_residual_block(cost, loss, [points[point], *own])

    def _constraints(self) -> list[Prior]:
        """Return stiff priors for what a block for each camera cannot say: shared parameters, and a fixed fy / fx."""
        problem, seen, owner = self._problem, self._problem.observations, self._problem.owner
        weight = np.sqrt(1 + np.bincount(problem.camera[seen.image], seen.weight**2, len(owner)))
        pixels_per_unit = np.where(np.isin(range(NUM_PARAMS), (FOCAL, CX, CY)), 1.0, problem.intrinsics[:, [FOCAL]])
        deviation = 1 / (_CONSTRAINT_WEIGHT * weight[:, None] * pixels_per_unit)
        camera, param = np.nonzero((owner != FIXED) & (owner != np.arange(len(owner))[:, None]))
        pairs = np.column_stack([owner[camera, param], camera])
        has_fy = [ASPECT in places for places in self._unknowns.places]
        held = np.flatnonzero(has_fy & (owner[:, FOCAL] != FIXED) & (owner[:, ASPECT] == FIXED))
        aspect = np.full(len(held), ASPECT)
        return [
            IntrinsicStepsPrior(pairs, param, deviation[camera, param], tail=np.inf),
            IntrinsicValuesPrior(held, aspect, problem.intrinsics[held, ASPECT], deviation[held, ASPECT]),
        ]

    def _prior_costs(self, prior: Prior) -> Iterator[_PriorCost]:
        if isinstance(prior, PositionsPrior):  # its last residual depends on all the others
            for first in range(0, len(prior.weight), _ROWS):
                yield _PriorCost(self._unknowns, prior.select(slice(first, first + _ROWS)), slice(None))
            return
        for first in range(0, len(prior.residuals(self._problem.pose, self._problem.intrinsics).value), _ROWS):
            yield _PriorCost(self._unknowns, prior, slice(first, first + _ROWS))
