"""Tell strangers' photos from those of one camera, where the files name no device.

A common size is weak evidence of a common camera, since websites resize all photos to a few sizes. So sizes only choose
the hypothesis to start from, and model selection then tests that either way.
"""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.mapping.calibration.groups import Group
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import PANORAMA

_MIN_GROUP_IMAGES = 4  # three views only just fix a focal length
_LARGE_GROUP = 0.25  # of the images, so that there are at most four
_ONE_SOURCE_SHARE = 0.8  # of some images that have one size, in portrait or landscape, if one camera took them


def is_large_group(members: int, images: int) -> bool:
    """Return whether a group has enough of some images for a test of what its members share."""
    return members >= max(_MIN_GROUP_IMAGES, _LARGE_GROUP * images)


def is_one_of_many(scene: Reconstruction, camera: int, images: np.ndarray | None = None) -> bool:
    """Return whether a camera's device is unknown, and the `images`, or else the map's, have other sizes beside its."""
    a, known = scene.arrays, scene.calibrations[camera]
    if Group.of_camera(known).device or known.camera.model == PANORAMA:
        return False
    if images is None:
        return scene.share_with_size(known.width * known.height) < _ONE_SOURCE_SHARE
    sizes = a.size[a.camera[images]]
    return bool(np.mean(sizes[:, 0] * sizes[:, 1] == known.width * known.height) < _ONE_SOURCE_SHARE)


def starts_alone(scene: Reconstruction, image: int) -> bool:
    """Return whether a pending photo is to get a focal length and a distortion of its own, and owe its group nothing.

    In a map of many sizes it does, unless most photos of its size in the model that it matches share their camera.
    """
    a, camera = scene.arrays, int(scene.arrays.camera[image])
    if image not in scene.pending or not is_one_of_many(scene, camera):
        return False
    model = next((model for model in map(scene.model_of, scene.neighbours(image)) if model >= 0), -1)
    cameras = a.camera[scene.images(model)]
    cameras = cameras[a.group[cameras] == a.group[camera]]
    return len(cameras) < _MIN_GROUP_IMAGES or bool(a.own[cameras, FOCAL].mean() > 0.5)


def in_a_crowd(scene: Reconstruction, cameras: np.ndarray) -> np.ndarray:
    """Return for each of the `cameras` (n,) whether it `is_one_of_many` in the map."""
    groups, rows = np.unique(scene.arrays.group[cameras], return_inverse=True)
    return np.array([is_one_of_many(scene, group) for group in groups.tolist()], bool)[rows]
