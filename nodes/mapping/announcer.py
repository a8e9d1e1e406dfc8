"""Publish the first pose of each image and frame, once it is committed."""

import time
from pathlib import Path

import numpy as np

from covimap.nodes.sfm.common.columns import grown
from covimap.nodes.sfm.mapping.streams.frames import Frames
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.bus import POSES, Publisher, endpoint
from covimap.protocol.cameras import turn_rotation
from covimap.protocol.messages import Frame, PoseUpdate
from covimap.protocol.names import frame_name
from covimap.protocol.store import Store, Transaction
from covimap.protocol.tables import FRAMES, PHOTOS, STREAMS


class Announcer:
    def __init__(self, sockets: Path, ingest: Store, scene: Reconstruction) -> None:
        self._publisher = Publisher(endpoint(sockets, POSES))
        self._ingest = ingest
        self._scene = scene
        self._announced = scene.arrays.model >= 0

    def note_announced(self, image: int) -> None:
        self._announced = grown(self._announced, image + 1)
        self._announced[image] = True

    def announce(self, frames: Frames) -> None:
        a = self._scene.arrays
        self._announced = grown(self._announced, len(a.model))
        images = np.flatnonzero((a.model >= 0) & ~self._announced[: len(a.model)]).tolist()
        self._announced[images] = True
        fresh, frames.fresh = frames.fresh, []
        if not (images or fresh):
            return
        with self._ingest.read() as txn:
            updates = [self._of_image(txn, image) for image in images]
            for stream, frame, pose in fresh:
                if (model := self._scene.model_of(pose.anchor)) >= 0:
                    updates.append(_of_frame(txn, stream, frame, model, frames.cam_from_world(pose)))
        for update in sorted(filter(None, updates), key=lambda update: update.index or 0):
            self._publisher.send(update)

    def _of_image(self, txn: Transaction, image: int) -> PoseUpdate | None:
        photo, model, pose = PHOTOS.get(txn, image), self._scene.model_of(image), self._scene.arrays.pose[image]
        if photo is None:
            return None
        if photo.frame is None:
            upright = turn_rotation(-photo.turns) @ pose
            return PoseUpdate(photo.name, None, None, None, None, time.time(), model, upright)
        frame = FRAMES.get(txn, photo.frame.stream, photo.frame.index)
        return _of_frame(txn, photo.frame.stream, frame, model, pose) if frame else None


def _of_frame(txn: Transaction, number: int, frame: Frame, model: int, pose: np.ndarray) -> PoseUpdate | None:
    stream = STREAMS.get(txn, number)
    if stream is None:
        return None
    name = frame_name(stream.name, frame.index)
    return PoseUpdate(name, stream.name, frame.index, frame.time, frame.captured, time.time(), model, pose)
