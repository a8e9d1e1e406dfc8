"""The mapping node: feed matched images and tracked frames to the mapper, and save its map."""

import sys
import time
from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from covimap.nodes.mapping.announcer import Announcer
from covimap.nodes.mapping.control_storage import ControlStorage
from covimap.nodes.mapping.frame_storage import FrameStorage
from covimap.nodes.mapping.loading import Loader
from covimap.nodes.mapping.storage import Storage
from covimap.nodes.sfm.diagnostics.diagnostics import no_descriptors
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.protocol import heartbeat, tables
from covimap.protocol.features import read_frame
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import PHOTO_LANE, ImageRecord, Matched, Tracked
from covimap.protocol.node import Stage

_KEPT_DESCRIPTORS = 80  # images, of half a megabyte each; the search for mirrored photos goes over 64 at a time
_OVERDUE_S = 0.15  # since its capture; by then a frame has arrived, unless it is queued behind a described one
_FLOWING_S = 3.0  # since a stream's last frame
_POLL_FRAMES_S = 0.05
_SWITCH_S = 0.0002  # that the mapper may wait for the GIL after each kernel, while the background runs Python code
_POLL_ADJUSTMENT_S = 0.01  # short beside any job of the background


class MappingNode(Stage):
    def __init__(self, folder: MapFolder, sockets: Path, options: MappingOptions) -> None:
        super().__init__("mapping", folder, sockets)
        self._ingest, self._extraction = map(self.peer, ("ingest", "extraction"))
        self._options = options
        self._frame_storage = FrameStorage(self)
        self._pipeline = Pipeline(options, self._frame_storage, lru_cache(_KEPT_DESCRIPTORS)(self._descriptors))
        self._mapper, self._frames = self._pipeline.mapper, self._pipeline.frames
        self._scene = scene = self._mapper.scene
        self._storage = Storage(scene, self._frames.anchored)
        self._frames.reached = {stream: progress.index for stream, progress in self._frame_storage.progress.items()}
        self._map_changed = self._has_settled = False
        self._input_at = time.monotonic()
        self._settling: Iterator[None] | None = None
        self._at_barrier: Iterator[None] | None = None  # the settling that a barrier waits for
        self._loader = Loader(self, self._pipeline, self._storage)
        for image in self._loader.restore(everything=options.repeatable):
            self._remove(image)
        self._control = ControlStorage(self, self._pipeline)
        for model in [model for model, state in scene.models.items() if state.world is None]:
            place = partial(self._mapper.world.place, model)  # it may have been stored before models had a transform
            if self._mapper.containment.attempt("georeferencing", scene.images(model), place, None):
                self.touch()
        self._announcer = Announcer(sockets, self._ingest, scene)
        self._saved_failures = tables.FAILED_STEPS.get(self.txn) or []
        self._unsettled = self._mapper.resume(self._saved_failures)

    def _descriptors(self, image: int) -> np.ndarray:
        with self._extraction.read() as txn:
            descriptors = tables.DESCRIPTORS.get(txn, image)
        return no_descriptors(image) if descriptors is None else descriptors

    def process(self, lane: int, record: ImageRecord) -> bool:
        assert isinstance(record, Matched)
        if self._mapper.background.overdue or (record.second_try and self._settling is not None):
            return False
        if record.second_try:
            verified = self._loader.verified(record.pairs)
            for first, second, matches in self._pipeline.with_tracked(verified, [record.image]):
                if (first, second) in verified and self._loader.extend((first, second), matches):
                    self._mapper.replace_pair(first, second, matches)
        elif self._loader.add(record.image):
            verified = self._loader.verified(record.pairs)
            if place := self._frames.places.get(record.image):
                if self._frame_storage.pose(place.stream, place.index) is not None:  # by its tracks alone
                    self._announcer.note_announced(record.image)
                if not record.late:
                    self._frame_storage.note_arrival(lane, place.index)
            for image in self._pipeline.step(record.image, verified):
                tables.RETIRED.put(self.txn, image, value=True)
            self._loader.unload_if_unmatched(record.image)
        self._changed(by_input=True)
        return True

    def follow(self, lane: int, record: Tracked) -> None:
        self._frames.follow(lane, record.index)
        self._frame_storage.note_arrival(lane, record.index)
        self._input_at = time.monotonic()

    def reposition(self, images: list[int]) -> None:
        self._scene.require(images)
        with self._ingest.read() as txn:
            for image in filter(self._scene.pairs.__contains__, images):
                if photo := tables.PHOTOS.get(txn, image):
                    frame = read_frame(txn, photo)
                    self._mapper.world.tag(image, photo, frame.time if frame else None)
                    if photo.refused:
                        self._mapper.refusals.by_image[image] = photo.refused
        self._mapper.world.reposition(images)
        self._changed(by_input=True)

    def purge(self, image: int) -> bool:
        tables.RETIRED.delete(self.txn, image)
        self._forget_removed_streams()
        if image in self._scene.pairs:
            self._remove(image)
        return True

    def _forget_removed_streams(self) -> None:
        """Delete the frame poses of removed streams, which would otherwise be anchored to images that remain."""
        with self._ingest.read() as txn:
            followed = [stream for stream, progress in self._frame_storage.progress.items() if progress.followed]
            removed = [stream for stream in followed if not tables.STREAMS.has(txn, stream)]
        for stream in removed:
            for _, index in list(tables.FRAME_POSES.keys(self.txn, stream)):
                self._frames.set_pose(stream, index, None)

    def _remove(self, image: int) -> None:
        self._pipeline.remove(image, keep_pose=False)
        self._changed(by_input=True)

    def _changed(self, *, by_input: bool = False) -> None:
        self._map_changed = True
        self._frames.update()
        self.touch()
        if by_input:
            self._unsettled, self._input_at = True, time.monotonic()

    def settle(self, lane: int) -> bool:
        """Return whether a barrier may pass. It waits for only one settling, since a live stream never stops."""
        if lane != PHOTO_LANE:
            return True
        if self._at_barrier is None:
            if self._settling is not None:
                return False
            self._unsettled |= self._control.renew()
            self._at_barrier = self._begin_settling() if self._unsettled else iter(())
        if self._settling is self._at_barrier:
            return False
        self._at_barrier = None
        return True

    def _begin_settling(self) -> Iterator[None]:
        self._settling, self._unsettled = self._control.settling(), False
        return self._settling

    def work(self) -> float:
        heartbeat.mark("adjustment", False)
        wait_s, background = super().work(), self._mapper.background
        collect = self._pipeline.poll if self._settling is None else background.collect
        if (self._settling is not None or not self._options.repeatable) and collect():
            self._changed()
        for stream in () if self._options.repeatable else self._flowing():
            self._frames.pose_ahead(stream, time.time() - _OVERDUE_S)
            wait_s = min(wait_s, _POLL_FRAMES_S)
        if self._settling is None and self._unsettled and self._has_paused():
            self._begin_settling()
        if self._settling is not None and not background.busy:
            heartbeat.mark("settling", True)
            if next(self._settling, True):
                heartbeat.mark("settling", False)
                self._settling, self._has_settled, wait_s = None, not self._options.repeatable, 0.0
            self._changed()
        if background.busy:
            heartbeat.mark("adjustment", True)
            return min(wait_s, _POLL_ADJUSTMENT_S)
        return min(wait_s, self._options.pause_s / 2) if self._unsettled else wait_s

    def _flowing(self) -> list[int]:
        since = time.time() - _FLOWING_S
        return [stream for stream, progress in self._frame_storage.progress.items() if progress.updated > since]

    def _has_paused(self) -> bool:
        """Return whether the input has paused, and is not just slow upstream. A repeatable run has only barriers."""
        if self._options.repeatable or time.monotonic() - self._input_at < self._options.pause_s:
            return False
        with self._ingest.read() as txn:
            accepted = tables.read_progress(txn).counters.get("images", 0)
        return self.progress.counters.get("images", 0) >= accepted

    def before_commit(self) -> None:
        self._storage.save(self.txn)
        self._frame_storage.save(self._scene, self._frames.described, map_changed=self._map_changed)
        self._map_changed = False
        if (failures := list(self._mapper.containment.failures.values())) != self._saved_failures:
            self._saved_failures = failures
            tables.FAILED_STEPS.delete(self.txn)
            if failures:
                tables.FAILED_STEPS.put(self.txn, value=failures)
        while self._mapper.events:
            self.count(*self._mapper.events.popitem())

    def after_commit(self) -> None:
        super().after_commit()
        self._announcer.announce(self._frames)
        if self._has_settled and not (self._unsettled or self._settling or self._mapper.background.busy):
            self._has_settled = False
            self._loader.unload_idle()


def main(folder: MapFolder, sockets: Path, options: MappingOptions) -> None:
    sys.setswitchinterval(_SWITCH_S)
    MappingNode(folder, sockets, options).run()
