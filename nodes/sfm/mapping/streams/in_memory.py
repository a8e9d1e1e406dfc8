"""The frames of one stream and their poses, for a pipeline that has no store."""

from collections.abc import Iterator, Sequence

from covimap.protocol.messages import Frame
from covimap.protocol.tables import FramePose

STREAM = 1  # the one that the frames belong to


class FramesInMemory:
    """A `FrameStore` for one stream."""

    def __init__(self, frames: Sequence[Frame] = ()) -> None:
        self.poses: dict[int, FramePose] = {}
        self._frames = frames

    def frames(self, stream: int, start: int, end: int) -> Iterator[Frame]:
        return iter(self._frames[start:end])

    def pose(self, stream: int, index: int) -> FramePose | None:
        return self.poses.get(index)

    def set_pose(self, stream: int, index: int, pose: FramePose | None) -> None:
        if pose is None:
            self.poses.pop(index, None)
        else:
            self.poses[index] = pose

    def anchored(self, image: int) -> list[tuple[int, ...]]:
        return [(STREAM, index) for index, pose in sorted(self.poses.items()) if pose.anchor == image]
