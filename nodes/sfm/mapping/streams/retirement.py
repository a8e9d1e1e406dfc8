"""Bound the map of an endless stream by retiring redundant described frames, which keep only their pose."""

from covimap.nodes.sfm.mapping.options import StreamOptions
from covimap.nodes.sfm.mapping.streams.frames import Frames
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_RECENT = 20  # described frames, which tracks may still run through: over twice the longest step back


def surplus(scene: Reconstruction, frames: Frames, stream: int, options: StreamOptions) -> list[int]:
    """Return the oldest described frames beyond the budget, which redundant and unposed frames each have."""
    older = [image for _, image in frames.described[stream][:-_RECENT]]
    if len(older) <= options.spare_frames:
        return []
    keyframe, model = scene.arrays.keyframe[older].tolist(), scene.arrays.model[older].tolist()
    redundant = [image for image, key, m in zip(older, keyframe, model, strict=True) if m >= 0 and not key]
    waiting = [image for image, m in zip(older, model, strict=True) if m < 0]
    return [image for spare in (redundant, waiting) for image in spare[: max(0, len(spare) - options.spare_frames)]]


def hand_over(scene: Reconstruction, frames: Frames, image: int, *, own_pose: bool) -> None:
    """Anchor the frames that depend on an image, and itself if `own_pose`, to its most covisible keyframe."""
    keyframes, _ = scene.covisible(image, stride=2)
    if not len(keyframes):
        return
    anchor = int(keyframes[0])
    for stream, index in frames.store.anchored(image):
        if pose := frames.store.pose(stream, index):
            moved = frames.relative(frames.cam_from_world(pose), anchor, pose.camera, pose.time, pose.zoom)
            frames.set_pose(stream, index, moved)
    if own_pose and (place := frames.places.get(image)):
        for frame in frames.store.frames(place.stream, place.index, place.index + 1):
            own = frames.relative(scene.arrays.pose[image], anchor, int(scene.arrays.camera[image]), frame.time)
            frames.set_pose(place.stream, place.index, own)
