"""An image's first focal length, and how far to trust the one that it has.

A photo that proves to have another focal length than its group gets a camera of its own, and returns if the two come
to agree.
"""

import numpy as np
from msgspec.structs import replace

from covimap.nodes.geometry.adjustment.problem import FIXED
from covimap.nodes.geometry.cameras.layout import CX, CY, FOCAL
from covimap.nodes.geometry.cameras.models import with_focal
from covimap.nodes.geometry.estimators.focal_length import focal_costs, plausible_focals
from covimap.nodes.geometry.estimators.resection import Focal, with_other_focal
from covimap.nodes.mapping.adjustment.part import Part
from covimap.nodes.mapping.calibration.groups import USUAL_FOCAL, Group, shared_camera
from covimap.nodes.mapping.map.scene import Scene

_SAME_FOCAL = 0.01  # in log scale: a third of the difference at which a photo leaves its group
_MIN_OBSERVATIONS = 30  # about four for each unknown of a pose and a focal length
_FOCAL_SAMPLES = 150  # 2% apart
_FOCAL_IMAGES, _FOCAL_PAIRS = 4, 12  # bounds on the work
_FRESH_FOCALS = (0.55, 0.9)  # times the longer side: an action camera's, and a phone's
_REACH = 0.2  # in log scale; a fresh solution finds the focal length from this far


def focal_knowledge(scene: Scene, image: int) -> Focal:
    calibration = scene.calibration(image)
    if image not in scene.pending:
        return Focal.KNOWN
    if not _is_calibrated(scene, image):
        return Focal.NOMINAL if calibration.source == "exif" else Focal.UNKNOWN
    return Focal.SHARED if _may_differ(scene, image) else Focal.KNOWN


def _is_calibrated(scene: Scene, image: int) -> bool:
    """Whether the image's camera is given, or has been adjusted with other images."""
    a = scene.arrays
    return scene.calibration(image).source == "given" or bool(((a.camera == a.camera[image]) & (a.model >= 0)).any())


def _may_differ(scene: Scene, image: int) -> bool:
    """Whether the image shares its camera for no better reason than its size, or than EXIF, which an edit outdates."""
    calibration = scene.calibration(image)
    return (calibration.source == "exif" or not Group.of_camera(calibration).device) and not calibration.alone


def adopt_lens(scene: Scene, image: int, lens: np.ndarray) -> None:
    """Give the image this lens: in its camera if no posed image uses that, else in one of its own."""
    calibration, in_use = scene.calibration(image), _is_calibrated(scene, image)
    if calibration.source != "exif" or in_use:
        calibration = replace(calibration, source="geometry", prior_focal_px=float(lens[FOCAL]))
    if in_use:
        scene.assign_camera(image, scene.add_camera(replace(calibration, alone=True), lens))
    else:
        scene.set_camera(scene.arrays.camera[image], calibration, lens)


def review_cameras(scene: Scene, model: int) -> bool:
    """Regroup the images whose focal length may differ by the adjusted map. Returns whether any changed its camera."""
    changed = False
    for image in map(int, scene.images(model)):
        calibration = scene.calibration(image)
        shared = shared_camera(scene.calibrations, Group.of_camera(calibration))
        if calibration.alone and shared is not None:
            if abs(np.log(scene.lens(image)[FOCAL] / scene.arrays.lens[shared, FOCAL])) < _SAME_FOCAL:
                scene.assign_camera(image, shared)
                changed = True
        elif _may_differ(scene, image) and len(features := scene.observed(image)) >= _MIN_OBSERVATIONS:
            found = scene.correspondences(features)
            if better := with_other_focal(found, scene.arrays.pose[image], scene.lens(image)):
                scene.set_poses(image, better[0])
                adopt_lens(scene, image, better[1])
                changed = True
    return changed


def lenses_to_try(scene: Scene, part: Part, *, widely: bool) -> list[np.ndarray]:
    """Where a fresh solution should start. A focal length that a wrong model gave is itself wrong."""
    lenses = part.problem.lens
    doubtful = [
        row
        for row, camera in enumerate(part.cameras)
        if part.problem.owner[row, FOCAL] != FIXED and scene.calibrations[camera].source != "exif"
    ]
    tries = [lenses]
    for factor in _FRESH_FOCALS if widely and doubtful else ():
        tries.append(lenses.copy())
        for row in doubtful:
            tries[-1][row] = with_focal(lenses[row], factor * scene.arrays.size[part.cameras[row]].max())
        if np.abs(np.log(tries[-1][:, FOCAL] / lenses[:, FOCAL])).max() < _REACH:
            tries.pop()
    return tries


def estimate_focal(scene: Scene, image: int, seed: int) -> None:
    """Give an unknown camera the focal length that its pairs' epipolar geometry asks for."""
    if focal_knowledge(scene, image) is not Focal.UNKNOWN:
        return
    a, camera = scene.arrays, scene.arrays.camera[image]
    nearby = [image, *(other for other in scene.partners(image) if a.camera[other] == camera)][:_FOCAL_IMAGES]
    pairs = {(max(i, j), min(i, j)): (i, j) for i in nearby for j in scene.partners(i)[:_FOCAL_IMAGES]}
    side = a.size[camera].max()
    focals = plausible_focals(side, _FOCAL_SAMPLES)
    cost = 0.01 * np.log(focals / (USUAL_FOCAL * side)) ** 2  # decides where the motion does not
    for first, second in list(pairs.values())[:_FOCAL_PAIRS]:
        shared = a.camera[second] == camera
        if shared or scene.calibration(second).source != "guess":
            others = focals if shared else np.full_like(focals, scene.lens(second)[FOCAL])
            f, g = scene.matches(first, second)
            centred = a.xy[f] - scene.lens(first)[[CX, CY]], a.xy[g] - scene.lens(second)[[CX, CY]]
            cost += focal_costs(*centred, focals, others, 1 / float(np.median(a.weight[f])), seed)
    adopt_lens(scene, image, with_focal(scene.lens(image), focals[np.argmin(cost)]))
