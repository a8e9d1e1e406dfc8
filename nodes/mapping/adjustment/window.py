"""Local adjustment: a new image and the keyframes around it."""

import numpy as np

from covimap.nodes.mapping.adjustment import schur
from covimap.nodes.mapping.adjustment.lenses import free_lenses
from covimap.nodes.mapping.adjustment.problem import Problem, gather
from covimap.nodes.mapping.map.scene import Scene, ids
from covimap.nodes.mapping.map.similarity import align
from covimap.nodes.mapping.map.triangulation import filter_points, refit_points
from covimap.nodes.mapping.options import MappingOptions


def window_around(scene: Scene, image: int, size: int) -> np.ndarray:
    others, _ = scene.covisible(image, stride=2)
    return ids([image, *others[: size - 1]])


def adjust_window(scene: Scene, window: np.ndarray, options: MappingOptions, iterations: int | None = None) -> float:
    """Returns the mean cost of an observation."""
    adjustment = options.adjustment
    problem = gather(scene, window, adjustment.points_per_image, adjustment.loss_scale_px)
    if not len(problem.points):
        return np.inf
    free_lenses(scene, problem)
    cost = schur.solve(problem, iterations or adjustment.window_iterations, tolerance=1e-3)
    if len(problem.images) - problem.moving < 2:  # too few fixed images to hold the frame
        hold_frame(scene, problem)
    write_back(scene, problem)
    points = scene.points(window)
    refit_points(scene.a, np.setdiff1d(points, problem.points, assume_unique=True), adjustment.loss_scale_px)
    filter_points(scene, points, options.triangulation)
    return cost / len(problem.image)


def hold_frame(scene: Scene, problem: Problem) -> None:
    """Move a solution as a whole to where the map has the same images: the settled ones, if they can hold it."""
    rows = np.flatnonzero(problem.images < scene.settled)
    if len(rows) < 3:
        rows = np.arange(len(problem.images))
    images = problem.images[rows]
    transform = align(problem.pose[rows], scene.a.pose[images], scene.depth(int(images[0])))
    problem.pose, problem.xyz = transform.poses(problem.pose), transform.points(problem.xyz)


def write_back(scene: Scene, problem: Problem) -> None:
    a, freed = scene.a, problem.lens_free.any(axis=1)
    a.pose[problem.images] = problem.pose
    a.lens[problem.cameras[freed]] = problem.lens[freed]
    a.xyz[problem.points] = problem.xyz
    a.point_changed[problem.points] = True
