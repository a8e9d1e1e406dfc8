"""Compile in the first run the kernels that only a restart, a removal, a merge or a loop would otherwise reach."""

from covimap.nodes.sfm.mapping.keyframes import coverage
from covimap.nodes.sfm.scene import kernels
from covimap.nodes.sfm.scene.graph import blank_keypoints, ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import drop_points


def warm_up() -> None:
    scene, none = Reconstruction(), ids([])
    scene.add_image(0, 0, blank_keypoints(0))
    kernels.restore_observations(scene.arrays, none, none)
    kernels.forget_observations(scene.arrays, 0)
    kernels.unlink_matches(scene.arrays, 0, 0)
    kernels.set_keyframe(scene.arrays, 0, False)
    kernels.fuse(scene.arrays, none, none)
    kernels.split_tracks(scene.arrays, none, 0)
    drop_points(scene, none)
    coverage(scene.arrays, 0, 0)
