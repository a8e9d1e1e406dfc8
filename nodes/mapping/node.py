"""The mapping node: feed matched images to the mapper, and save its map."""

import time
from pathlib import Path

import numpy as np

from covimap.nodes.mapping.mapper import Mapper
from covimap.nodes.mapping.options import MappingOptions
from covimap.nodes.mapping.storage import Storage
from covimap.protocol import tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import ImageRecord, Matched
from covimap.protocol.node import Stage

_POLL_ADJUSTMENT_S = 0.05


class MappingNode(Stage):
    def __init__(self, folder: MapFolder, sockets: Path, options: MappingOptions) -> None:
        super().__init__("mapping", folder, sockets)
        self._ingest, self._extraction, self._matching = map(self.peer, ("ingest", "extraction", "matching"))
        self._mapper = Mapper(options)
        self._storage = Storage(self._mapper.scene)
        self._restore()
        scene = self._mapper.scene
        settled = scene.settled > max(scene.pairs, default=-1) and all(model.refined for model in scene.models.values())
        self._settle_at = None if settled else time.monotonic() + options.pause_s

    def _restore(self) -> None:
        scene = self._mapper.scene
        with self.store.read() as txn:
            placements = self._storage.load_cameras(txn)
            removed = [image for image, known in placements.items() if not self._load(image, known.camera)]
            for image in removed:  # its tombstone is on the way; until then it needs features for its observations
                seen = tables.OBSERVATIONS.get(txn, image)
                count = int(seen.features.max(initial=0)) + 1 if seen else 0
                scene.add_image(image, placements[image].camera, np.zeros((count, 2)), np.ones(count), np.zeros((count, 3)))
            self._storage.load_models(txn, placements)
        for image in removed:
            self._mapper.remove_image(image)
        with self._matching.read() as txn:
            for (first, second), pair in tables.PAIRS.items(txn):
                if first in scene.pairs and second in scene.pairs:
                    scene.add_pair(first, second, pair.matches)

    def _load(self, image: int, camera: int | None = None) -> bool:
        """Make the image known to the mapper. Returns False if it has been removed."""
        if image in self._mapper.scene.pairs:
            return True
        with self._ingest.read() as ingest, self._extraction.read() as extraction:
            photo, keypoints = tables.PHOTOS.get(ingest, image), tables.KEYPOINTS.get(extraction, image)
        if photo is None or keypoints is None:
            return False
        self._mapper.add_image(image, photo, keypoints, camera)
        return True

    def process(self, lane: int, record: ImageRecord) -> bool:
        assert isinstance(record, Matched)
        self._load(record.image)
        with self._matching.read() as txn:
            pairs = [(*ends, tables.PAIRS.get(txn, *ends)) for ends in record.pairs]
        self._mapper.add_pairs([(i, j, pair.matches) for i, j, pair in pairs if pair and self._load(i) and self._load(j)])
        self._mapper.advance()
        self._settle_at = time.monotonic() + self._mapper.options.pause_s
        return True

    def purge(self, image: int) -> bool:
        if image in self._mapper.scene.pairs:
            self._mapper.remove_image(image)
            self._settle_at = time.monotonic() + self._mapper.options.pause_s
        return True

    def settle(self) -> None:
        if self._settle_at is not None:
            self._mapper.settle()
            self._settle_at = None
            self.touch()

    def work(self) -> float:
        wait_s = super().work()
        if self._mapper.adjuster.collect():
            self.touch()
        if self._mapper.adjuster.busy:
            return min(wait_s, _POLL_ADJUSTMENT_S)
        if self._settle_at is None:
            return wait_s
        if time.monotonic() >= self._settle_at and self._has_caught_up():
            self.settle()
        return min(wait_s, self._mapper.options.pause_s / 2)

    def _has_caught_up(self) -> bool:
        """A slow node upstream is no pause."""
        with self._ingest.read() as txn:
            accepted = (tables.PROGRESS.get(txn) or tables.Progress()).counters.get("images", 0)
        return self.progress.counters.get("images", 0) >= accepted

    def before_commit(self) -> None:
        self._storage.save(self.txn)
        while self._mapper.events:
            self.count(*self._mapper.events.popitem())


def main(folder: MapFolder, sockets: Path, options: MappingOptions) -> None:
    MappingNode(folder, sockets, options).run()
