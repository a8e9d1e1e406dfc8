"""Choose the intrinsics that an adjustment may change."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import FIXED
from covimap.nodes.sfm.geometry.cameras.layout import CX, CY
from covimap.nodes.sfm.mapping.calibration.sharing import in_a_crowd
from covimap.nodes.sfm.scene.calibration import free_params, own_params
from covimap.nodes.sfm.scene.implied_tracks import MAX_IMAGES
from covimap.nodes.sfm.scene.intrinsic_priors import Cameras
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import PANORAMA


def leading_groups(scene: Reconstruction, images: np.ndarray) -> set[int]:
    """The groups of which these images are as many as any model has keyframes: nothing else knows those better.

    Of equal models the oldest leads, or each would pull the camera its own way, and upset the others for ever.
    """
    a, leading, own = scene.arrays, set(), scene.model_of(images[0]) if len(images) else 0
    groups, models = a.group[a.camera[a.keyframe]], a.model[a.keyframe]
    for group, count in Counter(a.group[a.camera[images]].tolist()).items():
        known, keyframes = scene.calibrations[group], np.bincount(models[groups == group])
        most = (keyframes + (np.arange(len(keyframes)) < own)).max(initial=0)
        if free_params(known).any() and count >= max(most, known.held_below):
            leading.add(group)
    return leading


def independent(scene: Reconstruction, models: Iterable[int]) -> list[int]:
    """Return the `models` up to the first that shares a group with an earlier one, which either of the two leads.

    Those can be solved at once, since none of them changes the intrinsics of another.
    """
    a, found, used, led = scene.arrays, list[int](), set[int](), set[int]()
    for model in models:
        images = scene.images(model)
        groups, leading = set(a.group[a.camera[images]].tolist()), leading_groups(scene, images)
        if groups & led or leading & used:
            break
        found.append(model)
        used, led = used | groups, led | leading
    return found


def free_intrinsics(scene: Reconstruction, part: Part, centre_from_images: int = 0) -> None:
    """Free the own terms of the part's moving images, and the shared ones of the groups that it leads.

    A principal point is also freed, closely held, once `centre_from_images` such images have the camera's size. A
    video's is freed only in a model too large for model selection, since a short path leaves it open.
    """
    a, problem = scene.arrays, part.problem
    calibrations, group = [scene.calibrations[camera] for camera in part.cameras], a.group[part.cameras]
    turn = np.full(len(group), -1)
    np.maximum.at(turn, problem.camera, np.where(a.tracked[part.images] > 0, part.images, -1))
    moving = np.bincount(problem.camera[: len(part.moving)], minlength=len(group)) > 0
    leading = np.isin(group, list(leading_groups(scene, part.moving)))
    cameras = Cameras(calibrations, group, leading, moving, turn, in_a_crowd(scene, part.cameras))
    problem.owner = cameras.owner()
    if centre_from_images:
        of_size = Counter(map(tuple, a.size[a.camera[part.moving]].tolist()))
        held = ~cameras.strangers & cameras.shared_free & (problem.owner[:, CX] == FIXED)
        held &= (turn < 0) | (len(part.moving) > MAX_IMAGES)
        for row, known in enumerate(calibrations):
            held[row] &= of_size[known.width, known.height] >= centre_from_images and known.camera.model != PANORAMA
            held[row] &= not own_params(known)[CX] and known.source != "given"
            if held[row]:
                problem.owner[row, [CX, CY]] = np.flatnonzero(held & (group == group[row]))[0]
    problem.priors += cameras.expectations(problem.owner, problem.intrinsics) + cameras.ties(problem.intrinsics)
