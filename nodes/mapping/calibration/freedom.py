"""Which intrinsics an adjustment may change, and what holds them where the images say little."""

from collections import Counter

import numpy as np

from covimap.nodes.geometry.adjustment.priors.lens_terms import LensTermsPrior
from covimap.nodes.geometry.adjustment.problem import FIXED
from covimap.nodes.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, TERMS
from covimap.nodes.geometry.cameras.models import terms_of
from covimap.nodes.mapping.adjustment.part import Part
from covimap.nodes.mapping.map.scene import Scene
from covimap.protocol.tables import Calibration

# Standard deviations, against observations that count as good to a pixel. They are what real cameras lead one to
# expect, and were not fitted.
_FOCAL_SPREAD = {"exif": 0.03, "geometry": 0.2, "guess": 0.5}  # of the focal length
_TRUSTED_SPREADS = 3
_ASPECT_SPREAD = 0.01
_CENTRE_SPREAD = 0.005  # of the longer side
_CROP_CENTRE_SPREAD = 0.1
_DISTORTION_SPREAD = 0.1
_MIN_LEADING_KEYFRAMES = 5  # three views only just fix a focal length


def free_lenses(scene: Scene, part: Part, centre_from_images: int = 0, *, leading: bool = False) -> None:
    """Free each unknown camera of which the part moves most keyframes, or if `leading`, as many as any model has.

    A principal point is freed once `centre_from_images` such keyframes have the camera's size, and never in a video,
    where it would take up the skew of a rolling shutter, and bend the map. That of a crop is always free.
    """
    a, problem = scene.arrays, part.problem
    moving = np.bincount(problem.camera[: len(part.moving)], minlength=len(part.cameras))
    keyframes = np.bincount(a.camera[np.union1d(np.flatnonzero(a.keyframe), part.moving)])[part.cameras]
    filmed = set(a.camera[a.tracked > 0].tolist()) if centre_from_images else set()
    of_size = Counter(map(tuple, a.size[a.camera[part.moving]].tolist()))
    mean, deviation = np.zeros((2, len(part.cameras), TERMS))
    for row, camera in enumerate(part.cameras):
        calibration = scene.calibrations[camera]
        if calibration.source == "given":
            continue
        whole_model = len(part.moving) == len(part.images)
        enough = 2 * moving[row] > keyframes[row] if whole_model else moving[row] >= keyframes[row]
        if leading and not enough:
            by_model = np.bincount(a.model[a.keyframe & (a.camera == camera)])
            enough = moving[row] >= by_model.max(initial=_MIN_LEADING_KEYFRAMES)
        if not enough:
            continue
        problem.owner[row, terms_of(calibration.camera.model)] = row
        many = 0 < centre_from_images <= of_size[calibration.width, calibration.height]
        if not (calibration.cropped or (many and camera not in filmed)):
            problem.owner[row, [CX, CY]] = FIXED
        mean[row], deviation[row] = _expected(calibration, problem.lens[row, FOCAL])
    if len((free := np.nonzero(problem.owner != FIXED))[0]):
        problem.priors.append(LensTermsPrior(free[0], free[1], mean[free], deviation[free]))


def _expected(calibration: Calibration, focal_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations by term."""
    mean, deviation = np.zeros(TERMS), np.full(TERMS, _DISTORTION_SPREAD)
    mean[:DISTORTION] = calibration.prior_focal_px, 1.0, calibration.width / 2, calibration.height / 2
    # EXIF that the images contradict gives way, until it counts no more than an estimate from geometry.
    departure = abs(np.log(focal_px / calibration.prior_focal_px)) / _TRUSTED_SPREADS
    spread = max(_FOCAL_SPREAD[calibration.source], min(departure, _FOCAL_SPREAD["geometry"]))
    deviation[FOCAL], deviation[ASPECT] = spread * calibration.prior_focal_px, _ASPECT_SPREAD
    spread = _CROP_CENTRE_SPREAD if calibration.cropped else _CENTRE_SPREAD
    deviation[[CX, CY]] = spread * max(calibration.width, calibration.height)
    return mean, deviation
