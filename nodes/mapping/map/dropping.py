"""Drop points that fit their observations, and are false all the same."""

import numpy as np

from covimap.nodes.common.compilation.jit import kernel
from covimap.nodes.mapping.map.arrays import Arrays
from covimap.nodes.mapping.map.graph import ids
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.map.tracks import drop


def drop_points(scene: Scene, points: np.ndarray) -> None:
    _drop(scene.arrays, ids(points))


@kernel
def _drop(a: Arrays, points: np.ndarray) -> None:
    for point in points:
        drop(a, point)
