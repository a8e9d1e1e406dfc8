"""Between the scene's cameras and a hypothesis about some of its images."""

from dataclasses import replace

import msgspec
import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import CX, CY, DISTORTION, FOCAL, KIND, NUM_PARAMS, READOUT
from covimap.nodes.sfm.mapping.calibration.choice import Choice, Hypothesis
from covimap.nodes.sfm.mapping.calibration.free_parameters import leading_groups
from covimap.nodes.sfm.mapping.calibration.sharing import in_a_crowd
from covimap.nodes.sfm.scene.calibration import explained, own_params
from covimap.nodes.sfm.scene.intrinsic_priors import Cameras
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.tables import Calibration

# About what one image can tell apart.
_SAME_FOCAL = 0.004  # of itself
_SAME_CENTRE = 0.003  # of the longer side
_SAME_DISTORTION = 0.02


def current_hypothesis(scene: Reconstruction, part: Part, open_groups: set[int]) -> Hypothesis:
    """The shared terms of the `open_groups` are in question, if this is their largest model."""
    a, problem, images = scene.arrays, part.problem, part.images
    group = a.group[a.camera[images]]
    leading = open_groups & leading_groups(scene, scene.images(scene.model_of(images[0])))
    calibrations = [scene.calibration(image) for image in images]
    turn = np.where(a.tracked[images] > 0, images, -1)
    shared_free, own_free = np.isin(group, list(leading)), np.ones(len(images), bool)
    cameras = Cameras(calibrations, group, shared_free, own_free, turn, in_a_crowd(scene, a.camera[images]))
    return Hypothesis(
        replace(problem, camera=np.arange(len(images)), intrinsics=problem.intrinsics[problem.camera]), cameras
    )


def adopt(scene: Reconstruction, images: np.ndarray, choice: Choice) -> None:
    """Give the images the chosen cameras. Shared terms change for the whole group."""
    cameras, lenses = choice.hypothesis.cameras, choice.solution.intrinsics
    for group in np.unique(cameras.group).tolist():
        rows = np.flatnonzero(cameras.group == group)
        chosen, head = [cameras.calibrations[row] for row in rows.tolist()], scene.calibrations[group]
        if head.source == "given" and chosen[0].extras == head.extras:
            continue
        common = _common_lens(chosen, lenses[rows])
        if not cameras.shared_free[rows].all():
            common = scene.arrays.intrinsics[group].copy()
            common[READOUT] = common[READOUT] or lenses[rows[0], READOUT]
        apart = [
            c.alone and (cameras.turn[row] >= 0 or _differs(c, lenses[row], common))
            for c, row in zip(chosen, rows, strict=True)
        ]
        varies = 2 * sum(apart) > len(rows)
        if varies or cameras.strangers[rows].all():  # then an image that is like the median is so by chance
            apart = [calibration.alone for calibration in chosen]
        own = max((c.own for c, alone in zip(chosen, apart, strict=True) if alone), key=len, default=())
        shape = {"camera": chosen[0].camera, "extras": chosen[0].extras}
        if head.source not in ("exif", "given") and cameras.shared_free[rows].all():
            shape |= {"source": "geometry", "prior_focal_px": float(common[FOCAL])}
        for camera in np.flatnonzero(scene.arrays.group[: len(scene.calibrations)] == group).tolist():
            known = msgspec.structs.replace(scene.calibrations[camera], **shape)
            if camera == group:
                known = msgspec.structs.replace(known, own=own if varies else ())  # for new images
            scene.set_camera(camera, explained(known), with_own_params(common, known, scene.arrays.intrinsics[camera]))
        for image, row, calibration, alone in zip(images[rows].tolist(), rows, chosen, apart, strict=True):
            if alone:
                give_own_camera(scene, image, calibration.own, lenses[row])
            else:
                scene.assign_camera(image, group)
    scene.follow_readouts()


def give_own_camera(scene: Reconstruction, image: int, own: tuple[str, ...], intrinsics: np.ndarray) -> None:
    """Of `intrinsics`, only the terms that `own` names count."""
    camera = int(scene.arrays.camera[image])
    group = scene.arrays.group[camera]
    calibration = explained(msgspec.structs.replace(scene.calibrations[group], alone=True, own=own))
    intrinsics = with_own_params(scene.arrays.intrinsics[group], calibration, intrinsics)
    if camera == group:
        scene.assign_camera(image, scene.add_camera(calibration, intrinsics))
    else:
        scene.set_camera(camera, calibration, intrinsics)


def with_own_params(common: np.ndarray, calibration: Calibration, own: np.ndarray) -> np.ndarray:
    return np.append(np.where(own_params(calibration), own[:NUM_PARAMS], common[:NUM_PARAMS]), common[KIND])


def _common_lens(calibrations: list[Calibration], lenses: np.ndarray) -> np.ndarray:
    sharing = [not calibration.alone for calibration in calibrations]
    return np.median(lenses[sharing] if any(sharing) else lenses, axis=0)


def _differs(calibration: Calibration, intrinsics: np.ndarray, common: np.ndarray) -> bool:
    limits = {FOCAL: _SAME_FOCAL * intrinsics[FOCAL], DISTORTION: _SAME_DISTORTION}
    limits |= dict.fromkeys((CX, CY), _SAME_CENTRE * max(calibration.width, calibration.height))
    return any(
        abs(intrinsics[param] - common[param]) > limit
        for param, limit in limits.items()
        if own_params(calibration)[param]
    )
