"""Local adjustment: a new image and the keyframes around it."""

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.solver import solve
from covimap.nodes.sfm.mapping.calibration.free_parameters import free_intrinsics
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.part import gather
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import filter_points, refit_points


def window_around(scene: Reconstruction, image: int, size: int) -> np.ndarray:
    others, _ = scene.covisible(image, stride=2)
    return ids([image, *others[: size - 1]])


def adjust_window(
    scene: Reconstruction, window: np.ndarray, options: MappingOptions, iterations: int | None = None
) -> float:
    """Returns the mean cost of an observation."""
    adjustment = options.adjustment
    part = gather(scene, window, adjustment.points_per_image, adjustment.loss_scale_px)
    if not len(part.points):
        return np.inf
    free_intrinsics(scene, part)
    cost = solve(part.problem, iterations or adjustment.window_iterations, tolerance=1e-3)
    part.write_back(scene)
    points = scene.points(window)
    refit_points(scene, np.setdiff1d(points, part.points, assume_unique=True), adjustment.loss_scale_px)
    filter_points(scene, points, options.triangulation)
    return cost / len(part.problem.observations.image)
