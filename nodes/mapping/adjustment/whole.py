"""Global adjustment: a model's keyframes and their points, solved on a snapshot while the mapper goes on."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from covimap.nodes.mapping.adjustment import schur
from covimap.nodes.mapping.adjustment.lenses import free_lenses
from covimap.nodes.mapping.adjustment.pose import refine_pose
from covimap.nodes.mapping.adjustment.problem import Problem, gather
from covimap.nodes.mapping.adjustment.window import hold_frame, write_back
from covimap.nodes.mapping.map.keyframes import promote_uncovered
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.map.similarity import Similarity, centres
from covimap.nodes.mapping.map.triangulation import filter_points, refit_points
from covimap.nodes.mapping.options import MappingOptions


@dataclass
class _Running:
    model: int
    epoch: int
    problem: Problem
    done: Future[None]


class GlobalAdjuster:
    """At most one snapshot is out at a time. `seconds` is the processor time of all snapshots and solutions."""

    def __init__(self, scene: Scene, options: MappingOptions) -> None:
        self.seconds = 0.0
        self._scene = scene
        self._options = options
        self._thread = ThreadPoolExecutor(1)
        self._running: _Running | None = None

    @property
    def busy(self) -> bool:
        return self._running is not None

    def adjust_if_grown(self, model: int) -> None:
        adjustment, state = self._options.adjustment, self._scene.models[model]
        size = len(self._scene.images(model))
        if size < adjustment.global_growth * state.adjusted_at:
            return
        if size < adjustment.background_from_images:
            self.adjust(model)
        elif self._running is None:
            problem = self._snapshot(model, adjustment.points_per_image, adjustment.loss_scale_px, 0)
            done = self._thread.submit(self._solve, problem, adjustment.global_iterations, 1e-3)
            self._running = _Running(model, state.epoch, problem, done)

    def collect(self, *, wait: bool = False) -> bool:
        """Take in a finished snapshot, unless its model was disturbed meanwhile. Returns whether the map changed."""
        running = self._running
        if running is None or not (wait or running.done.done()):
            return False
        self._running = None
        running.done.result()
        state = self._scene.models.get(running.model)
        if state is None or state.epoch != running.epoch:
            return False
        self._apply(running.model, running.problem)
        return True

    def adjust(self, model: int, *, loss_scale_px: float | None = None, thorough: bool = False) -> int:
        """Adjust at once; if `thorough`, with every point and until nothing gains. Returns the observations lost."""
        options = self._options.adjustment
        per_image, iterations, tolerance = options.points_per_image, options.global_iterations, 1e-3
        centre_from = 0
        if thorough:
            per_image, iterations, tolerance = options.final_points_per_image, options.final_iterations, 1e-4
            centre_from = self._options.cameras.principal_point_min_images
        self._scene.models[model].disturb()
        problem = self._snapshot(model, per_image, loss_scale_px or options.loss_scale_px, centre_from)
        self._solve(problem, iterations, tolerance)
        return self._apply(model, problem)

    def _snapshot(self, model: int, per_image: int, loss_scale_px: float, centre_from: int) -> Problem:
        scene, started = self._scene, time.thread_time()
        images = scene.images(model)
        scene.models[model].adjusted_at = len(images)
        promote_uncovered(scene, images, self._options.keyframes)
        problem = gather(scene, scene.keyframes(model), per_image, loss_scale_px)
        free_lenses(scene, problem, centre_from)
        self.seconds += time.thread_time() - started
        return problem

    def _solve(self, problem: Problem, iterations: int, tolerance: float) -> None:
        started = time.thread_time()
        if len(problem.points) and problem.moving >= self._options.adjustment.ceres_from_images:
            from covimap.nodes.mapping.adjustment import ceres  # slow to import, and most maps never need it

            ceres.solve(problem, iterations, tolerance)
        elif len(problem.points):
            schur.solve(problem, iterations, tolerance)
        self.seconds += time.thread_time() - started

    def _apply(self, model: int, problem: Problem) -> int:
        """Take the solution, and carry its correction to the frames and points that were not in it."""
        scene, scale_px = self._scene, problem.loss_scale
        hold_frame(scene, problem)
        corrections = Similarity.between(scene.a.pose[problem.images], problem.pose, _depth_ratios(scene, problem))
        carry(scene, model, problem.images, corrections)
        write_back(scene, problem)

        images, a = scene.images(model), scene.a
        points = scene.points(images)
        others, rest = np.setdiff1d(images, problem.images), np.setdiff1d(points, problem.points, assume_unique=True)
        solved = np.zeros(len(a.xyz), bool)
        solved[problem.points] = True
        for image in others:
            features = scene.observed(image)
            anchored = features[solved[a.point[features]]]
            features = anchored if len(anchored) >= self._options.keyframes.level_points else features
            xyz, xy, weight = a.xyz[a.point[features]], a.xy[features], a.weight[features]
            a.pose[image], _ = refine_pose(a.pose[image], scene.lens(image), xyz, xy, weight, scale_px, focal=False)
        refit_points(a, rest, scale_px)
        lost = filter_points(scene, points, self._options.triangulation)
        if self._running is None:
            scene.recycle_points()
        return lost


def carry(scene: Scene, model: int, anchors: np.ndarray, corrections: Similarity) -> None:
    """Move each of the sorted `anchors` by its correction, and every other image by that of the anchor nearest in view."""
    images = scene.images(model)
    rows = np.full(len(scene.a.model), -1)
    rows[anchors] = np.arange(len(anchors))
    for image in images[rows[images] < 0]:
        others, _ = scene.covisible(image, stride=16)
        known = others[rows[others] >= 0]
        if len(known):
            rows[image] = rows[known[0]]
        else:
            rows[image] = np.argmin(np.linalg.norm(centres(scene.a.pose[anchors]) - scene.centre(image), axis=1))
    scene.move(images, corrections[rows[images]])


def _depth_ratios(scene: Scene, problem: Problem) -> np.ndarray:
    """By image, how much farther its points are in the solution than in the map."""
    every = slice(None, None, 4)
    point, image = np.repeat(np.arange(len(problem.points)), np.diff(problem.start))[every], problem.image[every]
    after = np.linalg.norm(problem.xyz[point] - centres(problem.pose)[image], axis=1)
    before = np.linalg.norm(scene.a.xyz[problem.points[point]] - centres(scene.a.pose[problem.images])[image], axis=1)
    logs = np.clip(np.log(after / before), -0.7, 0.7)
    count = len(problem.images)
    return np.exp(np.bincount(image, logs, count) / np.maximum(np.bincount(image, minlength=count), 1))
