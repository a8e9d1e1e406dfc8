"""Which intrinsics an adjustment may change, and what holds them where the images say little."""

from collections import Counter

import numpy as np

from covimap.nodes.mapping.adjustment.problem import Problem
from covimap.nodes.mapping.map.lens import ASPECT, COLUMN, CX, CY, FOCAL, K1
from covimap.nodes.mapping.map.scene import Scene, ids
from covimap.protocol.cameras import MODELS
from covimap.protocol.tables import Calibration

# Standard deviations, against observations that count as good to a pixel.
_FOCAL_SPREAD = {"exif": 0.03, "geometry": 0.2, "guess": 0.5}  # of the focal length
_TRUSTED_SPREADS = 3
_ASPECT_SPREAD = 0.01
_CENTRE_SPREAD = 0.005  # of the longer side
_CROP_CENTRE_SPREAD = 0.1
_DISTORTION_SPREAD = 0.1
_MIN_LEADING_KEYFRAMES = 5


def _focal_spread(calibration: Calibration, focal_px: float) -> float:
    """EXIF that the images contradict gives way, until it counts no more than an estimate from geometry."""
    departure = abs(np.log(focal_px / calibration.prior_focal_px)) / _TRUSTED_SPREADS
    return max(_FOCAL_SPREAD[calibration.source], min(departure, _FOCAL_SPREAD["geometry"]))


def free_lenses(scene: Scene, problem: Problem, centre_from_images: int = 0, *, leading: bool = False) -> None:
    """Free each unknown camera of which the problem moves most keyframes, or if `leading`, as many as any model has.

    A principal point is freed once `centre_from_images` such keyframes have the camera's size, and never in a video,
    where it would take up the skew of a rolling shutter, and bend the map. That of a crop is always free.
    """
    a = scene.a
    moving = np.bincount(problem.camera[: problem.moving], minlength=len(problem.cameras))
    keyframes = np.bincount(a.camera[a.keyframe], minlength=len(scene.calibrations))[problem.cameras]
    filmed = set(a.camera[ids(scene.tracks)].tolist()) if centre_from_images else set()
    sizes = [(scene.calibrations[camera].width, scene.calibrations[camera].height) for camera in problem.cameras]
    of_size = Counter(sizes[row] for row in problem.camera[: problem.moving])
    whole_model = problem.moving == len(problem.images)
    for row, camera in enumerate(problem.cameras):
        calibration = scene.calibrations[camera]
        if calibration.source == "given":
            continue
        enough = 2 * moving[row] > keyframes[row] if whole_model else moving[row] >= keyframes[row]
        if leading and not enough:
            by_model = np.bincount(a.model[a.keyframe & (a.camera == camera)])
            enough = moving[row] >= by_model.max(initial=_MIN_LEADING_KEYFRAMES)
        if not enough:
            continue
        free, weight = problem.lens_free[row], problem.prior_weight[row]
        free[[COLUMN[name] for name in MODELS[calibration.camera.model]]] = True
        free[[CX, CY]] = calibration.cropped or (0 < centre_from_images <= of_size[sizes[row]] and camera not in filmed)
        problem.prior[row, :K1] = calibration.prior_focal_px, 1.0, calibration.width / 2, calibration.height / 2
        weight[FOCAL] = 1 / (_focal_spread(calibration, problem.lens[row, FOCAL]) * calibration.prior_focal_px)
        weight[ASPECT] = 1 / _ASPECT_SPREAD
        spread = _CROP_CENTRE_SPREAD if calibration.cropped else _CENTRE_SPREAD
        weight[[CX, CY]] = 1 / (spread * max(calibration.width, calibration.height))
        weight[K1:] = 1 / _DISTORTION_SPREAD
