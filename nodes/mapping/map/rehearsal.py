"""Compile with the first run the kernels that only a restart, a removal, a merge or a loop would otherwise reach."""

from covimap.nodes.mapping.map import kernels
from covimap.nodes.mapping.map.dropping import drop_points
from covimap.nodes.mapping.map.graph import blank_keypoints, ids
from covimap.nodes.mapping.map.keyframes import coverage
from covimap.nodes.mapping.map.scene import Scene


def rehearse() -> None:
    scene, none = Scene(), ids([])
    scene.add_image(0, 0, blank_keypoints(0))
    kernels.restore_observations(scene.arrays, none, none)
    kernels.forget_observations(scene.arrays, 0)
    kernels.unlink_matches(scene.arrays, 0, 0)
    kernels.set_keyframe(scene.arrays, 0, False)
    kernels.fuse(scene.arrays, none, none)
    kernels.split_tracks(scene.arrays, none, 0)
    drop_points(scene, none)
    coverage(scene.arrays, 0, 0)
