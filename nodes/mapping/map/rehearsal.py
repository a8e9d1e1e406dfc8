"""Compile with the first run the kernels that only a restart, a removal, a merge or a loop would otherwise reach."""

import numpy as np

from covimap.nodes.mapping.map import kernels
from covimap.nodes.mapping.map.keyframes import coverage
from covimap.nodes.mapping.map.scene import Scene, ids


def rehearse() -> None:
    scene, none = Scene(), ids([])
    scene.add_image(0, 0, np.zeros((0, 2)), np.ones(0), np.zeros((0, 3)))
    kernels.restore_observations(scene.a, none, none)
    kernels.forget_observations(scene.a, 0)
    kernels.unlink_matches(scene.a, 0, 0)
    kernels.set_keyframe(scene.a, 0, False)
    kernels.fuse(scene.a, none, none)
    kernels.split_tracks(scene.a, none, 0)
    coverage(scene.a, 0, 0)
