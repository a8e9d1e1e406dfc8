"""Read frames from the store, and keep their poses and each stream's progress there."""

import time
from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from covimap.nodes.sfm.mapping.streams.diagnosis import main_obstacle
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.messages import Frame
from covimap.protocol.node import Node
from covimap.protocol.tables import ANCHORED, FRAME_POSES, FRAMES, STREAM_PROGRESS, FramePose, StreamProgress

_RECENT_FRAMES = 60  # two seconds of most video


class FrameStorage:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._ingest = node.peer("ingest")
        with node.store.read() as txn:
            self.progress = defaultdict(StreamProgress, STREAM_PROGRESS.by_id(txn))
        self._recent: dict[int, deque[tuple[float, float]]] = defaultdict(lambda: deque(maxlen=_RECENT_FRAMES))

    def frames(self, stream: int, start: int, end: int) -> Iterator[Frame]:
        with self._ingest.read() as txn:
            for _, frame in takewhile(lambda row: row[0] < (stream, end), FRAMES.items(txn, stream, start)):
                yield frame

    def pose(self, stream: int, index: int) -> FramePose | None:
        return FRAME_POSES.get(self._node.txn, stream, index)

    def set_pose(self, stream: int, index: int, pose: FramePose | None) -> None:
        txn = self._node.txn
        if (before := self.pose(stream, index)) is not None:
            ANCHORED.delete(txn, before.anchor, stream, index)
            FRAME_POSES.delete(txn, stream, index)
        if pose is not None:
            ANCHORED.put(txn, pose.anchor, stream, index, value=True)
            FRAME_POSES.put(txn, stream, index, value=pose)
        self.progress[stream].followed += (pose is not None) - (before is not None)

    def anchored(self, image: int) -> list[tuple[int, ...]]:
        return [key[1:] for key in ANCHORED.keys(self._node.txn, image)]

    def note_arrival(self, stream: int, index: int) -> None:
        progress, recent = self.progress[stream], self._recent[stream]
        progress.index, progress.updated = index, time.time()
        for frame in self.frames(stream, index, index + 1):
            recent.append((progress.updated, progress.updated - frame.captured))
        if len(recent) > 1:
            progress.rate = (len(recent) - 1) / max(recent[-1][0] - recent[0][0], 1e-3)
            progress.delay_s = sorted(delay for _, delay in recent)[len(recent) // 2]

    def save(self, scene: Reconstruction, described: dict[int, list[tuple[int, int]]], *, map_changed: bool) -> None:
        for stream, progress in self.progress.items():
            images = np.array([image for _, image in described.get(stream, ())], int)
            posed = images[scene.arrays.model[images] >= 0]
            progress.posed = progress.followed + len(posed)
            if map_changed or not len(images):
                progress.obstacle = main_obstacle(scene, images, posed)
            if STREAM_PROGRESS.get(self._node.txn, stream) != progress:
                STREAM_PROGRESS.put(self._node.txn, stream, value=progress)
