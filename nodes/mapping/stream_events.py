"""Say when a stream is lost and found, and when the map moves under its last pose."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.public_messages import Corrected, Found, Lost

_LOST_S = 0.5  # of a stream's time without a pose; a frame may wait about this long for the next described one
_MOVED = 1e-4  # in radians, as seen from the scene


@dataclass
class _LastPose:
    """The `anchor` image of a stream's newest pose, as its consumers know it."""

    name: str
    index: int
    time: float
    anchor: int
    model: int
    cam_from_world: np.ndarray
    scale: float
    lost: bool = False


class StreamEvents:
    def __init__(self, scene: Reconstruction) -> None:
        self._scene = scene
        self._last: dict[int, _LastPose] = {}  # by stream

    def corrections(self) -> Iterator[Corrected]:
        """Yield the motion of each anchor since it was last told. Call this before new poses are announced."""
        a = self._scene.arrays
        for last in self._last.values():
            model, pose, scale = int(a.model[last.anchor]), a.pose[last.anchor].copy(), float(a.scale[last.anchor])
            if model < 0 or (model == last.model and np.array_equal(pose, last.cam_from_world)):
                continue
            moved = Similarity.between(last.cam_from_world, pose, scale / last.scale)
            shift = np.linalg.norm(centres(pose) - centres(last.cam_from_world)) / self._scene.depth(last.anchor)
            matrix = np.column_stack([moved.scale * moved.rotation, moved.translation])
            if model != last.model or max(shift, np.abs(matrix[:, :3] - np.eye(3)).max()) > _MOVED:
                yield Corrected(last.name, last.model, model, matrix.tolist(), float(moved.scale))
                last.model, last.cam_from_world, last.scale = model, pose, scale

    def note_pose(self, stream: int, name: str, index: int, time: float, anchor: int) -> Iterator[Found | Lost]:
        """A pose in another model than the last has no known relation to that, so the stream was lost between them."""
        last, a = self._last.get(stream), self._scene.arrays
        if last is None or index > last.index:
            model = int(a.model[anchor])
            self._last[stream] = _LastPose(
                name, index, time, anchor, model, a.pose[anchor].copy(), float(a.scale[anchor])
            )
            if last and not last.lost and last.model != model:
                yield Lost(name, time)
            if last is None or last.lost or last.model != model:
                yield Found(name, time, model)

    def note_frame(self, stream: int, time: float) -> Iterator[Lost]:
        """Take the time of the newest frame that the mapper has tried."""
        if (last := self._last.get(stream)) and not last.lost and time - last.time > _LOST_S:
            last.lost = True
            yield Lost(last.name, time)

    def waiting_for_loss(self) -> list[int]:
        return [stream for stream, last in self._last.items() if not last.lost]
