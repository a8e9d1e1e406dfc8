"""`bundle_adjuster`."""

import numpy as np
import pycolmap

from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem, TrackObservations
from covimap.nodes.sfm.geometry.adjustment.solver import solve
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, NUM_PARAMS, READOUT
from covimap.nodes.sfm.geometry.cameras.models import params_of, to_camera, to_intrinsics
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.cameras import Camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.formats.colmap_models import read_model
from covimap.tools.colmap.converting import write_model
from covimap.tools.colmap.options import Options
from covimap.tools.terminal.reports import say

_ITERATIONS = 30
_LOSS_PER_MEAN = 2.0  # of the reprojection error, as in the mapper's refinement
_LEAST_LOSS_PX = 0.2
_REFINED = {  # by option, its default and its parameters
    "focal_length": (True, [FOCAL, ASPECT]),
    "principal_point": (False, [CX, CY]),
    "extra_params": (True, list(range(DISTORTION, READOUT))),
}


def adjust(options: Options) -> None:
    """--input_path, --output_path, and what --BundleAdjustment says to refine."""
    source, out, free = options.path("input_path"), options.path("output_path"), np.zeros(NUM_PARAMS, bool)
    for name, (default, params) in _REFINED.items():
        free[params] = options.flag(f"BundleAdjustment.refine_{name}", default=default)
    moving = options.flag("BundleAdjustment.refine_extrinsics", "BundleAdjustment.refine_rig_from_world", default=True)
    options.pass_over_the_rest()
    model = read_model(source)
    if not model.num_points3D():
        raise CovimapError(f"{source}: the model has no points; `point_triangulator` makes them")
    if any(rig.num_sensors() > 1 for rig in model.rigs.values()):
        raise CovimapError(f"{source}: the model has rigs, which this command does not support")
    model.update_point_3d_errors()
    before = model.compute_mean_reprojection_error()
    try:
        _adjust(model, free, max(_LOSS_PER_MEAN * before, _LEAST_LOSS_PX), moving=moving)
    except ValueError as error:
        raise CovimapError(f"{source}: {error}") from None
    write_model(model, out)
    say(f"the mean reprojection error went from {before:.3f} to {model.compute_mean_reprojection_error():.3f} px")


def _adjust(model: pycolmap.Reconstruction, free: np.ndarray, loss_scale_px: float, *, moving: bool) -> None:
    images = [model.images[number] for number in sorted(model.reg_image_ids())]
    numbers, camera = np.unique([image.camera_id for image in images], return_inverse=True)
    cameras = [Camera(known.model.name, tuple(known.params.tolist())) for known in map(model.camera, numbers)]
    owner = np.full((len(cameras), NUM_PARAMS), FIXED)
    for row, known in enumerate(cameras):
        owner[row, [param for param in params_of(known.model) if free[param]]] = row
    seen = [(p.point3D_id, row, *p.xy) for row, image in enumerate(images) for p in image.get_observation_points2D()]
    table = np.array(sorted(seen))
    points, start = np.unique(table[:, 0].astype(np.int64), return_index=True)
    xy, weight = np.ascontiguousarray(table[:, 2:], np.float32), np.ones(len(table), np.float32)
    tracks = TrackObservations(np.append(start, len(table)), table[:, 1].astype(np.int32), xy, weight)
    pose = np.array([image.cam_from_world().matrix() for image in images])
    xyz = np.array([model.point3D(point).xyz for point in points])
    depth = float(np.median(np.linalg.norm(xyz[tracks.points] - centres(pose)[tracks.image], axis=1)))
    gauge = Gauge(len(images), np.arange(len(images)), depth) if moving else Gauge(0)
    intrinsics = np.array(list(map(to_intrinsics, cameras)))
    problem = Problem(pose, camera, intrinsics, owner, xyz, tracks, gauge, loss_scale_px)
    solve(problem, _ITERATIONS, threaded=True)

    for image, solved in zip(images, problem.pose, strict=True) if moving else ():
        image.frame.rig_from_world = pycolmap.Rigid3d(solved)
    for number, known, solved in zip(numbers, cameras, problem.intrinsics, strict=True):
        model.camera(number).params = to_camera(solved, known.model).params
    for point, solved in zip(points, problem.xyz, strict=True):
        model.point3D(point).xyz = solved
    model.update_point_3d_errors()
