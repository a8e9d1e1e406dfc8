"""The mapping node: feed matched images and tracked frames to the mapper, and save its map."""

import sys
import time
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from covimap.nodes.mapping.announcer import Announcer
from covimap.nodes.mapping.control_storage import ControlStorage
from covimap.nodes.mapping.frame_storage import FrameStorage
from covimap.nodes.mapping.storage import Storage
from covimap.nodes.sfm.diagnostics.diagnostics import no_descriptors
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.pipeline import Matches, Pipeline
from covimap.nodes.sfm.mapping.warm_up import warm_up
from covimap.nodes.sfm.scene.graph import blank_keypoints
from covimap.protocol import heartbeat, tables
from covimap.protocol.features import read_added, read_frame, take
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import PHOTO_LANE, ImageRecord, Matched, Tracked
from covimap.protocol.node import Stage

_KEPT_DESCRIPTORS = 32  # images, of half a megabyte each
_OVERDUE_S = 0.15  # since its capture; by then a frame has arrived, unless it is queued behind a described one
_FLOWING_S = 3.0  # since a stream's last frame
_POLL_FRAMES_S = 0.05
_SWITCH_S = 0.0002  # that the mapper may wait for the GIL after each kernel, while the background runs Python code
_POLL_ADJUSTMENT_S = 0.01  # short beside any job of the background


class MappingNode(Stage):
    def __init__(self, folder: MapFolder, sockets: Path, options: MappingOptions) -> None:
        super().__init__("mapping", folder, sockets)
        self._ingest, self._extraction, self._matching = map(self.peer, ("ingest", "extraction", "matching"))
        self._options = options
        self._frame_storage = FrameStorage(self)
        self._pipeline = Pipeline(options, self._frame_storage, lru_cache(_KEPT_DESCRIPTORS)(self._descriptors))
        self._mapper, self._frames = self._pipeline.mapper, self._pipeline.frames
        self._scene = scene = self._mapper.scene
        self._storage = Storage(scene, self._frames.anchored)
        self._frames.reached = {stream: progress.index for stream, progress in self._frame_storage.progress.items()}
        self._map_changed = False
        self._input_at = time.monotonic()
        self._settling: Iterator[None] | None = None
        self._at_barrier: Iterator[None] | None = None  # the settling that a barrier waits for
        self._restore()
        self._control = ControlStorage(self, self._pipeline)
        for model in [model for model, state in scene.models.items() if state.world is None]:
            place = partial(self._mapper.world.place, model)  # it may have been stored before models had a transform
            if self._mapper.containment.attempt("georeferencing", scene.images(model), place, None):
                self.touch()
        self._announcer = Announcer(sockets, self._ingest, scene)
        self._saved_failures = tables.FAILED_STEPS.get(self.txn) or []
        self._unsettled = self._mapper.resume(self._saved_failures)

    def _restore(self) -> None:
        scene = self._scene
        placements = self._storage.load_cameras(self.txn)
        with self._extraction.read() as txn:  # growing step by step would take a third of a restart
            scene.reserve_features(sum(len(row.xy) for (i,), row in tables.KEYPOINTS.items(txn) if i in placements))
        removed = [image for image, known in placements.items() if not self._load(image, known.camera)]
        for image in removed:  # its tombstone is on the way; until then its observations need features
            seen = tables.OBSERVATIONS.get(self.txn, image)
            count = int(seen.features.max(initial=0)) + 1 if seen else 0
            scene.add_image(image, placements[image].camera, blank_keypoints(count))
        self._storage.load_models(self.txn, placements)
        self._mapper.shutters.rectify(placements, remeasure=False)
        with self._matching.read() as txn:
            pairs = list(filter((placements.keys() - removed).issuperset, tables.PAIRS.keys(txn)))
        matched = self._pipeline.with_tracked(self._verified(pairs), self._frames.places)
        scene.reserve_matches(sum(len(matches) for *_, matches in matched))
        for first, second, matches in matched:
            if self._extend((first, second), matches):  # re-matching may have added some since the images were read
                scene.add_pair(first, second, matches)
        self._storage.load_withheld(self.txn)
        for image in removed:
            self._remove(image)

    def _load(self, image: int, camera: int | None = None) -> bool:
        """Make the image known to the mapper. Returns False if it has been removed or retired."""
        if image in self._scene.pairs:
            return True
        with self._matching.read() as txn:  # first, since a removal reaches it last
            added = read_added(txn, image)
        with self._ingest.read() as ingest, self._extraction.read() as extraction:
            photo, keypoints = tables.PHOTOS.get(ingest, image), tables.KEYPOINTS.get(extraction, image)
            frame = read_frame(ingest, photo) if photo else None
        if photo is None or keypoints is None or tables.RETIRED.has(self.txn, image):
            return False
        self._pipeline.add(image, photo, keypoints, frame, camera)
        if len(added.xy):
            self._mapper.add_features(image, photo, added)
        return True

    def _extend(self, pair: tuple[int, int], matches: np.ndarray) -> bool:
        """Add the keypoints that these matches need, and no more: how far matching is ahead depends on the clock.

        Returns False if an image is being removed.
        """
        scene = self._scene
        for image, last in zip(pair, matches.max(axis=0).tolist(), strict=True):
            if (lacking := last + 1 - int(scene.arrays.end[image] - scene.arrays.first[image])) > 0:
                with self._matching.read() as matching, self._ingest.read() as ingest:
                    added, photo = read_added(matching, image), tables.PHOTOS.get(ingest, image)
                if photo is None or len(added.xy) < scene.added[image] + lacking:
                    return False
                rows = slice(scene.added[image], scene.added[image] + lacking)
                self._mapper.add_features(image, photo, take(added, rows))
        return True

    def _descriptors(self, image: int) -> np.ndarray:
        with self._extraction.read() as txn:
            descriptors = tables.DESCRIPTORS.get(txn, image)
        return no_descriptors(image) if descriptors is None else descriptors

    def _verified(self, pairs: Iterable[tuple[int, ...]]) -> Matches:
        with self._matching.read() as txn:
            return {(i, j): pair.matches for i, j in pairs if (pair := tables.PAIRS.get(txn, i, j))}

    def process(self, lane: int, record: ImageRecord) -> bool:
        assert isinstance(record, Matched)
        if self._mapper.background.overdue or (record.second_try and self._settling is not None):
            return False
        if record.second_try:
            verified = self._verified([pair for pair in record.pairs if all(map(self._load, pair))])
            for first, second, matches in self._pipeline.with_tracked(verified, [record.image]):
                if (first, second) in verified and self._extend((first, second), matches):
                    self._mapper.replace_pair(first, second, matches)
        elif self._load(record.image):
            verified = self._verified([pair for pair in record.pairs if all(map(self._load, pair))])
            if place := self._frames.places.get(record.image):
                if self._frame_storage.pose(place.stream, place.index) is not None:  # by its tracks alone
                    self._announcer.note_announced(record.image)
                if not record.late:
                    self._frame_storage.note_arrival(lane, place.index)
            for image in self._pipeline.step(record.image, verified):
                tables.RETIRED.put(self.txn, image, value=True)
        self._changed(by_input=True)
        return True

    def follow(self, lane: int, record: Tracked) -> None:
        self._frames.follow(lane, record.index)
        self._frame_storage.note_arrival(lane, record.index)
        self._input_at = time.monotonic()

    def reposition(self, images: list[int]) -> None:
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
            if next(self._settling, True):
                self._settling, wait_s = None, 0.0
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


def main(folder: MapFolder, sockets: Path, options: MappingOptions) -> None:
    warm_up()
    sys.setswitchinterval(_SWITCH_S)
    MappingNode(folder, sockets, options).run()
