"""Make a model anew that stood on few matches, once a second try has brought more.

Such a model is often wrong in a way that no adjustment mends, and would pass that on to whatever joins it.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.estimators.similarity import align_poses
from covimap.nodes.sfm.scene.checkpoint import protect
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_MAX_IMAGES = 64  # a larger model may hold the poses of frames that were retired, which could not be posed again
_FEW_POINTS = 500  # that its usual image sees


@dataclass(frozen=True)
class Former:
    """A dissolved model's sorted images, and their poses."""

    images: np.ndarray
    poses: np.ndarray


def dissolve_weak_models(scene: Reconstruction, relinked: list[int]) -> list[Former]:
    """Those of which most images have new matches."""
    formers = []
    for model, count in Counter(map(scene.model_of, relinked)).items():
        if model < 0 or len(images := scene.images(model)) >= min(2 * count, _MAX_IMAGES):
            continue
        if np.median([len(scene.observed(image)) for image in images]) < _FEW_POINTS:
            formers.append(Former(images, scene.arrays.pose[images]))
            protect(scene, [model])
            scene.dissolve(model)
    return formers


def restore_frames(scene: Reconstruction, formers: list[Former], kept: np.ndarray) -> None:
    """As after a merge, a model has the frame in which its earliest image stood. The `kept` ones never lost theirs."""
    for model in scene.models:
        images = scene.images(model)
        held = [(former, rows) for former in formers if (rows := np.isin(former.images, images)).sum() >= 2]
        if not held:
            continue
        former, rows = min(held, key=lambda found: found[0].images[found[1]][0])
        shared = former.images[rows]
        if not np.isin(images[images < shared[0]], kept).any():
            protect(scene, [model])
            scene.move(images, align_poses(scene.arrays.pose[shared], former.poses[rows], scene.depth(shared[0])))
