"""The same adjustment by Ceres, to hold our solver against."""

import numpy as np
import pyceres
import pycolmap
from pycolmap import cost_functions
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Problem
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import params_of, to_camera, to_intrinsics
from covimap.protocol.cameras import Camera


def solve(problem: Problem, models: list[str], iterations: int, tolerance: float = 1e-4) -> float:
    """Adjust the problem in place, with a COLMAP model for each lens and only priors on their terms. Returns the cost.

    COLMAP's costs hold a pose in one block, for which pyceres has no manifold. So each pose is a constant one
    followed by a free step, whose quaternion keeps w = 1: that is a rotation up to terms of the third order.
    """
    p, seen = problem, problem.observations
    starts = list(np.column_stack([Rotation.from_matrix(p.pose[:, :, :3]).as_quat(), p.pose[:, :, 3]]))
    steps = np.tile([0.0, 0, 0, 1, 0, 0, 0], (len(p.pose), 1))
    params = [
        np.array(to_camera(intrinsics, model).params) for intrinsics, model in zip(p.intrinsics, models, strict=True)
    ]
    kinds = [pycolmap.CameraModelId(model) for model in models]
    views = [(kinds[c], [step, start, params[c]]) for step, start, c in zip(steps, starts, p.camera, strict=True)]

    ceres, loss, points = pyceres.Problem(), pyceres.CauchyLoss(p.loss_scale), list(p.xyz)
    covariances = np.eye(2) / seen.weight.astype(float)[:, None, None] ** 2
    owners = np.repeat(np.arange(len(points)), np.diff(seen.start)).tolist()
    for point, image, xy, covariance in zip(
        owners, seen.image.tolist(), seen.xy.astype(float), covariances, strict=True
    ):
        kind, blocks = views[image]
        ceres.add_residual_block(
            cost_functions.RigReprojErrorCost(kind, covariance, xy), loss, [points[point], *blocks]
        )

    images = np.unique(seen.image)
    for image in images:
        ceres.set_parameter_block_constant(starts[image])
        if image < p.gauge.moving:
            ceres.set_manifold(steps[image], pyceres.SubsetManifold(7, [3]))
        else:
            ceres.set_parameter_block_constant(steps[image])
    for camera in np.unique(p.camera[images]):
        _constrain(ceres, p, camera, models[camera], params[camera])

    options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
    options.linear_solver_type = pyceres.LinearSolverType.SPARSE_SCHUR
    options.max_num_iterations, options.function_tolerance = iterations, tolerance
    options.initial_trust_region_radius, options.max_trust_region_radius = 1e5, 1e9
    options.logging_type, options.num_threads = pyceres.LoggingType.SILENT, 1
    pyceres.solve(options, ceres, summary)

    p.pose = Rotation.from_quat(_unit(steps[:, :4])).as_matrix() @ p.pose
    p.pose[:, :, 3] += steps[:, 4:]
    for camera in np.flatnonzero((p.owner != FIXED).any(axis=1)):
        if params[camera][0] > 0:
            p.intrinsics[camera] = to_intrinsics(Camera(models[camera], tuple(params[camera])))
    return 2 * summary.final_cost


def _unit(quaternions: np.ndarray) -> np.ndarray:
    vectors = quaternions[:, :3]
    return np.column_stack([vectors, np.sqrt(np.maximum(1 - (vectors**2).sum(axis=1), 0))])


def _constrain(ceres: pyceres.Problem, p: Problem, camera: int, model: str, params: np.ndarray) -> None:
    columns = params_of(model)
    free = p.owner[camera, columns] != FIXED
    if not free.any():
        ceres.set_parameter_block_constant(params)
        return
    if not free.all():
        ceres.set_manifold(params, pyceres.SubsetManifold(len(params), np.flatnonzero(~free).tolist()))
    prior, weight = np.zeros((2, NUM_PARAMS))
    for known in p.priors:
        rows = known.camera == camera
        prior[known.param[rows]], weight[known.param[rows]] = known.mean[rows], 1 / known.deviation[rows]
    prior[ASPECT], weight[ASPECT] = prior[FOCAL], weight[FOCAL]  # here the second parameter is fy itself
    mean, deviation = np.where(free, prior[columns], params), 1 / np.where(free, weight[columns], 1.0)
    ceres.add_residual_block(pyceres.factors.NormalPrior(mean, np.diag(deviation**2)), None, [params])
