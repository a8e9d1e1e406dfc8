"""Drop points that fit their observations, and are false all the same."""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.scene.arrays import Arrays
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.tracks import drop


def drop_points(scene: Reconstruction, points: np.ndarray) -> None:
    _drop(scene.arrays, ids(points))


@kernel
def _drop(a: Arrays, points: np.ndarray) -> None:
    for point in points:
        drop(a, point)
