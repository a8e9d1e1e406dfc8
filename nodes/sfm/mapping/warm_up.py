"""Call the mapper's kernels on a tiny scene, so that they are compiled before they are needed.

Each function reaches other kernels than the rest, so that several processes can share the work.
"""

from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.diagnostics.diagnostics import Diagnostics
from covimap.nodes.sfm.diagnostics.residuals import offsets
from covimap.nodes.sfm.geometry.adjustment.iterative import TwoLevelSolver
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem, TrackObservations
from covimap.nodes.sfm.geometry.adjustment.reduced_system import ReducedSystem
from covimap.nodes.sfm.geometry.adjustment.solver import solve
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import to_intrinsics
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.descriptor_matching import distances_to
from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences
from covimap.nodes.sfm.geometry.global_sfm import solve_globally
from covimap.nodes.sfm.mapping.calibration.groups import Group, add_camera
from covimap.nodes.sfm.mapping.keyframes import assign_level, coverage
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene import kernels
from covimap.nodes.sfm.scene.graph import blank_keypoints, ids
from covimap.nodes.sfm.scene.implied_tracks import gather_tracks
from covimap.nodes.sfm.scene.part import gather
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import drop_points, filter_points, refit_points, triangulate
from covimap.protocol.cameras import Camera

_CAMERA, _SIDE = Camera("SIMPLE_PINHOLE", (100.0, 50.0, 50.0)), 100
_IMAGES, _POINTS = ids(range(3)), 40
_OPTIONS, _NONE = MappingOptions(), ids([])


def _problem() -> Problem:
    """Return three views of some points, made without any kernel."""
    xyz = np.random.default_rng(0).uniform((-1, -1, 4), (1, 1, 7), (_POINTS, 3))
    pose = np.array([np.column_stack([np.eye(3), (0.5 * image, 0.2 * image**2, 0)]) for image in _IMAGES])
    local = (xyz[:, None] + pose[:, :, 3]).reshape(-1, 3)
    xy = (_SIDE * (local[:, :2] / local[:, 2:] + 0.5)).astype(np.float32)
    image, start = np.tile(_IMAGES.astype(np.int32), _POINTS), len(_IMAGES) * np.arange(_POINTS + 1)
    seen, owner = TrackObservations(start, image, xy, np.ones(len(xy), np.float32)), np.full((1, NUM_PARAMS), FIXED)
    owner[0, FOCAL] = 0
    return Problem(pose, 0 * _IMAGES, to_intrinsics(_CAMERA)[None], owner, xyz, seen, Gauge(len(_IMAGES)), 1.0)


def _scene() -> Reconstruction:
    """Return those views with their poses and matches, but without points."""
    scene, problem = Reconstruction(), _problem()
    camera, model = add_camera(scene, Group("", _SIDE, _SIDE), _CAMERA), scene.new_model()
    for image in _IMAGES.tolist():
        keypoints = blank_keypoints(_POINTS)
        keypoints.xy[:] = problem.observations.xy[image :: len(_IMAGES)]
        scene.add_image(image, camera, keypoints)
        scene.register(image, model, problem.pose[image])
        if image:
            scene.add_pair(image, 0, np.arange(_POINTS).repeat(2).reshape(-1, 2))
    return scene


def triangulation() -> None:
    triangulate(scene := _scene(), _IMAGES, _OPTIONS.triangulation)
    refit_points(scene, _NONE, 1.0)
    filter_points(scene, _NONE, _OPTIONS.triangulation)


def registration() -> None:
    scene = _scene()
    kernels.correspondences(scene.arrays, 0)
    scene.bearings(_IMAGES)
    gather(scene, _IMAGES, None, 1.0)
    kernels.observe(scene.arrays, _NONE, _NONE)
    assign_level(scene, 0, _OPTIONS.keyframes)
    scene.covisible(0)
    coverage(scene.arrays, 0, 0)


def adjustment() -> None:
    solve(_problem(), 1)


def review() -> None:
    problem, scene = _problem(), _scene()
    seen, rows = problem.observations, slice(0, None, len(_IMAGES))
    pose, intrinsics = problem.pose[0], problem.intrinsics[0]
    found = Correspondences(_NONE, _NONE, problem.xyz, seen.xy[rows].copy(), seen.weight[rows].copy())
    found.errors(*found.refine(pose, intrinsics))
    pixels(intrinsics, problem.xyz)
    offsets(problem.intrinsics[problem.camera], problem.pose, problem.xyz, seen.image, seen.image, seen.xy)
    Diagnostics(scene, _OPTIONS.loops).residuals([(1, 0)])
    gather_tracks(scene, _IMAGES, [(1, 0)], _POINTS, 1.0)
    solve_globally(replace(problem, owner=np.full_like(problem.owner, FIXED)), problem.intrinsics)


def repairs() -> None:
    """Reach what only a restart, a removal, a merge, a loop, re-matching or a large model needs."""
    scene, problem = _scene(), _problem()
    kernels.restore_observations(scene.arrays, _NONE, _NONE)
    scene.forget_observations(_IMAGES)
    scene.withhold_pair(1, 0)
    scene.set_keyframes([0])
    scene.merge_tracks(_NONE, _NONE)
    kernels.split_tracks(scene.arrays, _NONE, 0)
    drop_points(scene, _NONE)
    distances_to(blank := np.zeros((1, 1), np.uint8), blank, np.zeros((1, 1), np.intp))
    system = ReducedSystem(problem)
    matrix, gradient, _ = system.linearise(system.start, 1.0)
    TwoLevelSolver(system.pattern, problem.pose).solve(system.pattern, matrix, gradient)
