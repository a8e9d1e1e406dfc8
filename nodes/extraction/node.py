"""The extraction node: have each stored image described, and keep its features."""

import time
from collections import deque
from pathlib import Path

import cv2
import msgspec
import zmq
from msgspec.structs import replace

from covimap.nodes.extraction import reference_images
from covimap.nodes.extraction.admission import max_photos_in_flight
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.protocol import tables
from covimap.protocol.bus import pool_endpoint
from covimap.protocol.codec import pack
from covimap.protocol.errors import CovimapError
from covimap.protocol.features import read_frame
from covimap.protocol.folder import MapFolder
from covimap.protocol.jobs import Pool
from covimap.protocol.messages import (
    PHOTO_LANE,
    Deferred,
    Described,
    ExtractionTask,
    Failure,
    Features,
    ImageRecord,
    Result,
    Tracked,
)
from covimap.protocol.node import Stage
from covimap.protocol.tables import OF_A_REMOVED_IMAGE, PIPELINE, FailedJob, read_progress

_POLL_S = 0.02
_JOBS_PER_WORKER = 4  # results are taken in order, and one photo may take as long as several others


class ExtractionNode(Stage):
    def __init__(self, folder: MapFolder, sockets: Path, options: ExtractionOptions) -> None:
        super().__init__("extraction", folder, sockets)
        if (before := tables.EXTRACTOR.get(self.txn)) not in (None, options.extractor):
            raise CovimapError(f"{folder.path}: the map was made with extractor {before!r}, not {options.extractor!r}")
        tables.EXTRACTOR.put(self.txn, value=options.extractor)
        for_frames = replace(options, max_features=options.frame_features, megapixels=options.frame_megapixels)
        self._frame_options = msgspec.Raw(pack(for_frames))
        self._ingest = self.peer("ingest")
        self._options = msgspec.Raw(pack(options))
        self._pool: Pool[int] = Pool(pool_endpoint(sockets, self.name), self._task, options.lease_s)
        self.poller.register(self._pool.server.socket, zmq.POLLIN)
        self._later_nodes = [self.peer(node) for node in PIPELINE[PIPELINE.index(self.name) + 1 :]]
        self._photos: deque[int] = deque()  # that are not submitted yet
        self._photos_in_hand = self._frames_in_hand = 0
        self._imported: set[int] = set()
        self._photo_at = 0.0
        self._retried = {image: job.lane for image, job in tables.FAILED_JOBS.by_id(self.txn).items()}
        for image, lane in self._retried.items():
            self._pool.submit(image, lane, failed_before=True)

    def _task(self, image: int) -> ExtractionTask | Failure:
        with self._ingest.read() as txn:
            photo, mask = tables.PHOTOS.get(txn, image), tables.MASKS.get(txn, image)
        if photo is None:
            return Failure(OF_A_REMOVED_IMAGE)
        try:
            data = self.folder.original(photo.digest).read_bytes()
            return ExtractionTask(data, self._frame_options if photo.frame else self._options, mask or b"")
        except OSError as error:
            return Failure(f"its stored copy cannot be read: {error.strerror}")

    def work(self) -> float:
        self.progress.busy_seconds += self._pool.collect()
        self._take_retried()
        wait_s = super().work()
        while self._photos and self._photos_in_hand < self._photo_limit():
            self._pool.submit(self._photos.popleft(), PHOTO_LANE)
            self._photos_in_hand += 1
            self._photo_at = time.monotonic()
        if self._pool.dispatch():
            return 0.0
        return min(wait_s, _POLL_S) if self._photos and self.streaming else wait_s

    def _photo_limit(self) -> int:
        workers = max(1, self._pool.workers)
        if not self.streaming:
            return _JOBS_PER_WORKER * workers
        progress = [self.progress]
        for store in self._later_nodes:
            with store.read() as txn:
                progress.append(read_progress(txn))
        return max_photos_in_flight(workers, progress, self._frames_in_hand, time.monotonic() - self._photo_at)

    def prepare(self, lane: int, record: ImageRecord) -> None:
        with self._ingest.read() as txn:
            imported = tables.IMPORTED_FEATURES.has(txn, record.image)
        if imported:
            self._imported.add(record.image)
        elif lane == PHOTO_LANE:
            self._photos.append(record.image)
        else:
            self._pool.submit(record.image, lane)
            self._frames_in_hand += 1

    def process(self, lane: int, record: ImageRecord) -> bool:
        if record.image in self._imported:
            self._take_imported(lane, record.image)
            return True
        result = self._pool.results.pop(record.image, None)
        if result is None:
            return False
        self._photos_in_hand -= lane == PHOTO_LANE
        self._frames_in_hand -= lane != PHOTO_LANE
        if self._store_result(record.image, lane, result):
            self.emit(lane, Described(record.image))
            return True
        with self._ingest.read() as txn:
            photo = tables.PHOTOS.get(txn, record.image)
        # A frame's tracked points may still give it a pose.
        self.emit(lane, Tracked(photo.frame.index) if photo and photo.frame else Deferred(record.image))
        return True

    def _take_imported(self, lane: int, image: int) -> None:
        """Keep the features that an image brings from another map, where the camera-fixed ones were left out."""
        self._imported.remove(image)
        with self._ingest.read() as txn:
            if features := tables.IMPORTED_FEATURES.get(txn, image):  # or else its tombstone is on the way
                tables.KEYPOINTS.put(self.txn, image, value=features.keypoints)
                tables.DESCRIPTORS.put(self.txn, image, value=features.descriptors)
        self.emit(lane, Described(image) if features else Deferred(image))

    def _store_result(self, image: int, lane: int, result: Result) -> bool:
        """Store a job's features or its failure. Returns whether the image has features now."""
        if isinstance(result, Failure):
            tables.FAILED_JOBS.put(self.txn, image, value=FailedJob(lane, result.cause))
            return False
        assert isinstance(result, Features)
        features = self._scene_features(image, result)
        tables.KEYPOINTS.put(self.txn, image, value=features.keypoints)
        tables.DESCRIPTORS.put(self.txn, image, value=features.descriptors)
        tables.FAILED_JOBS.delete(self.txn, image)
        return True

    def _scene_features(self, image: int, features: Features) -> Features:
        with self._ingest.read() as txn:
            if (photo := tables.PHOTOS.get(txn, image)) is None:  # its tombstone is on the way
                return features
            frame = read_frame(txn, photo)
        return reference_images.scene_features(self.txn, image, photo, features, frame.attached if frame else None)

    def _take_retried(self) -> None:
        """Take the retried jobs' results in the order of the images' arrival, which the frames of a stream need."""
        while self._retried and (image := next(iter(self._retried))) in self._pool.results:
            lane, result = self._retried.pop(image), self._pool.results.pop(image)
            self.count("retries")  # progress, so that the supervisor forgives the workers' crashes
            removed = not tables.FAILED_JOBS.has(self.txn, image)
            if not removed and self._store_result(image, lane, result):
                self.emit(lane, Described(image, late=True))

    def settle(self, lane: int) -> bool:
        return lane not in self._retried.values()

    def purge(self, image: int) -> bool:
        for table in (tables.KEYPOINTS, tables.DESCRIPTORS, tables.FAILED_JOBS):
            table.delete(self.txn, image)
        reference_images.forget(self.txn, image)
        return True


def main(folder: MapFolder, sockets: Path, options: ExtractionOptions) -> None:
    cv2.setNumThreads(1)
    ExtractionNode(folder, sockets, options).run()
