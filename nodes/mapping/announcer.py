"""Publish the first pose of each image and frame, once it is committed, and what becomes of the streams' poses."""

import time
from pathlib import Path

import numpy as np

from covimap.nodes.mapping.stream_events import StreamEvents
from covimap.nodes.sfm.common.columns import grown
from covimap.nodes.sfm.mapping.streams.frames import Frames
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.bus import POSES, Publisher, endpoint
from covimap.protocol.cameras import turn_rotation
from covimap.protocol.messages import Frame, PoseUpdate, StreamEvent
from covimap.protocol.names import frame_name
from covimap.protocol.store import Store, Transaction
from covimap.protocol.tables import FRAMES, PHOTOS, STREAMS


class Announcer:
    def __init__(self, sockets: Path, ingest: Store, scene: Reconstruction) -> None:
        self._publisher = Publisher(endpoint(sockets, POSES))
        self._ingest = ingest
        self._scene = scene
        self._announced = scene.arrays.model >= 0
        self._events = StreamEvents(scene)

    def note_announced(self, image: int) -> None:
        self._announced = grown(self._announced, image + 1)
        self._announced[image] = True

    def announce(self, frames: Frames) -> None:
        a = self._scene.arrays
        self._announced = grown(self._announced, len(a.model))
        images = np.flatnonzero((a.model >= 0) & ~self._announced[: len(a.model)]).tolist()
        self._announced[images] = True
        fresh, frames.fresh = frames.fresh, []
        for correction in self._events.corrections():
            self._publisher.send(StreamEvent(correction))
        if not (images or fresh or self._events.waiting_for_loss()):
            return
        with self._ingest.read() as txn:
            found = [
                (self._of_image(txn, i), place.stream if (place := frames.places.get(i)) else 0, i) for i in images
            ]
            for stream, frame, pose in fresh:
                if (model := self._scene.model_of(pose.anchor)) >= 0:
                    found.append(
                        (_of_frame(txn, stream, frame, model, frames.cam_from_world(pose)), stream, pose.anchor)
                    )
            newest = {s: FRAMES.get(txn, s, frames.reached.get(s, 0)) for s in self._events.waiting_for_loss()}
        updates = [(update, stream, anchor) for update, stream, anchor in found if update]
        for update, stream, anchor in sorted(updates, key=lambda row: row[0].index or 0):
            if update.stream and update.index is not None and update.time is not None:
                for event in self._events.note_pose(stream, update.stream, update.index, update.time, anchor):
                    self._publisher.send(StreamEvent(event))
            self._publisher.send(update)
        for loss in (
            loss for stream, last in newest.items() if last for loss in self._events.note_frame(stream, last.time)
        ):
            self._publisher.send(StreamEvent(loss))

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
