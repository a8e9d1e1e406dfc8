"""A mapping node with real tables and logs. The test plays the nodes before it."""

import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

from covimap.launch.sockets import SocketFolder
from covimap.nodes.mapping import loading
from covimap.nodes.mapping.node import MappingNode
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.upkeep.model_rules import reconstruction_problems
from covimap.protocol import tables
from covimap.protocol.folder import MapLock
from covimap.protocol.messages import Barrier, Matched, Pair, Tombstone
from covimap.protocol.node import Node
from covimap.protocol.store import open_writer, reading_at_one_instant
from tests.scenes import check_invariants, launch
from tests.support import PATIENCE_S, crash, until


class Bench:
    def __init__(self, folder, sockets, images, pairs):
        self.place, self.images, self.pairs = (folder, sockets), images, pairs
        self.options = launch(mapping={"repeatable": False}).mapping
        self.ingest, self.extraction = (open_writer(folder.store(node)) for node in ("ingest", "extraction"))
        self.matching, self.mapping = Node("matching", *self.place), MappingNode(*self.place, self.options)
        self.ids, self.added, self.barriers = {}, 0, 0  # image by view

    def add(self, view):
        image = self.ids[view] = self.added
        self.added += 1
        with self.ingest.write() as ingest, self.extraction.write() as extraction:
            tables.PHOTOS.put(ingest, image, value=self.images.photos[view])
            tables.KEYPOINTS.put(extraction, image, value=self.images.features[view].keypoints)
        keys = []
        for a, b, matches in self.pairs:
            if view in (a, b) and a in self.ids and b in self.ids:
                keys.append((image, self.ids[b if view == a else a]))
                tables.PAIRS.put(self.matching.txn, *keys[-1], value=Pair(matches[:, :: 1 if view == a else -1], 1.0))
        self.matching.emit(0, Matched(image, keys))
        self.matching.turn()

    def remove(self, view):
        image = self.ids.pop(view)
        with self.ingest.write() as ingest, self.extraction.write() as extraction:
            tables.PHOTOS.delete(ingest, image)
            tables.KEYPOINTS.delete(extraction, image)
        for key in [key for key in tables.PAIRS.keys(self.matching.txn) if image in key]:
            tables.PAIRS.delete(self.matching.txn, *key)
        self.matching.emit(0, Tombstone(image))
        self.matching.turn()

    def settle(self):
        self.barriers += 1
        self.matching.emit(0, Barrier(self.barriers))
        self.drain()

    def drain(self):
        def drained():
            for _ in range(20):
                self.matching.turn()
                self.mapping.poller.poll(1)
                self.mapping.turn()
                if self.mapping.progress.cursors == self.matching.progress.heads:
                    return True
            return False

        until(drained, PATIENCE_S)
        self.verify()

    def restart(self):
        """In the middle of whatever has arrived."""
        self.mapping.work()
        self.close_mapping()
        self.mapping = MappingNode(*self.place, self.options)
        self.mapping.turn()
        self.verify()

    def unload(self):
        """As if the map were large, and all recent input had been elsewhere."""
        self.settle()
        self.mapping._loader._recent.clear()
        with patch.object(loading, "_KEPT_FEATURES", 0):
            self.mapping._loader.unload_idle()
        assert self.mapping._scene.loaded_features == 0
        self.verify()

    def close_mapping(self):
        self.mapping._announcer._publisher._socket.close()
        crash(self.mapping)

    def verify(self):
        check_invariants(self.mapping._scene)
        stores = {"ingest": self.ingest, "extraction": self.extraction}
        stores |= {"matching": self.matching.store, "mapping": self.mapping.store}
        with reading_at_one_instant(stores) as views:
            assert list(reconstruction_problems(StoredMap(self.place[0], views))) == []
            placements, a = tables.PLACEMENTS.by_id(views["mapping"]), self.mapping._scene.arrays
        for image, placement in placements.items():
            assert placement.model == a.model[image]
            assert placement.model < 0 or np.array_equal(placement.cam_from_world, a.pose[image].ravel())
        return placements


@contextmanager
def mapping_bench(images, pairs):
    with tempfile.TemporaryDirectory() as work:
        lock, sockets = MapLock(Path(work)), SocketFolder()
        bench = Bench(lock.folder, sockets.path, images, pairs)
        try:
            yield bench
        finally:
            bench.close_mapping()
            crash(bench.matching)
            sockets.remove()
            lock.release()
