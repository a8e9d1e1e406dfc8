"""Keep an endless stream from growing the map: described frames that add nothing keep only their pose."""

from covimap.nodes.sfm.mapping.options import StreamOptions
from covimap.nodes.sfm.mapping.streams.frames import Frames
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_RECENT = 20  # described frames, which tracks may still run through: over twice the longest step back


def surplus(scene: Reconstruction, frames: Frames, stream: int, options: StreamOptions) -> list[int]:
    """The oldest described frames beyond the budget for redundant ones, and for those that found no pose."""
    older = [image for _, image in frames.described[stream][:-_RECENT]]
    if len(older) <= options.spare_frames:
        return []
    keyframe, model = scene.arrays.keyframe[older].tolist(), scene.arrays.model[older].tolist()
    redundant = [image for image, key, m in zip(older, keyframe, model, strict=True) if m >= 0 and not key]
    waiting = [image for image, m in zip(older, model, strict=True) if m < 0]
    return [image for spare in (redundant, waiting) for image in spare[: max(0, len(spare) - options.spare_frames)]]


def hand_over(scene: Reconstruction, frames: Frames, image: int, *, own_pose: bool) -> None:
    """Make the poses that are relative to an image, and its own if asked, relative to the keyframe nearest in view."""
    keyframes, _ = scene.covisible(image, stride=2)
    if not len(keyframes):
        return
    heir = int(keyframes[0])
    for stream, index in frames.store.anchored(image):
        if pose := frames.store.pose(stream, index):
            moved = frames.relative(frames.cam_from_world(pose), heir, pose.camera, pose.time, pose.zoom)
            frames.set_pose(stream, index, moved)
    if own_pose and (place := frames.places.get(image)):
        for frame in frames.store.frames(place.stream, place.index, place.index + 1):
            frames.set_pose(
                place.stream,
                place.index,
                frames.relative(scene.arrays.pose[image], heir, int(scene.arrays.camera[image]), frame.time),
            )
