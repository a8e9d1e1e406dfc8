"""The mapping node under random events, with real tables and logs. The test plays the nodes before it."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from covimap.launch.sockets import SocketFolder
from covimap.nodes.mapping.node import MappingNode
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.upkeep.model_rules import reconstruction_problems
from covimap.protocol import tables
from covimap.protocol.folder import MapLock
from covimap.protocol.messages import Barrier, Matched, Pair, Tombstone
from covimap.protocol.node import Node
from covimap.protocol.store import open_writer, reading_at_one_instant
from covimap.tools.bench.replay import match_all
from covimap.tools.synthetic.paths import street
from tests.scenes import WALL, check_invariants, collect, launch
from tests.support import PATIENCE_S, crash, until

COUNT = 14
ENDS_FIRST = [0, 1, 2, 3, 13, 12, 11, 10, 4, 5, 6, 7, 8, 9]


@pytest.fixture(scope="module")
def matched():
    images = collect(street(COUNT, 3.0), replace(WALL, landmarks_in_view=400))
    return images, [pair for step in match_all(images, launch()).steps for pair in step]


class Bench:
    def __init__(self, folder, sockets, images, pairs):
        self.place, self.images, self.pairs = (folder, sockets), images, pairs
        self.ingest, self.extraction = (open_writer(folder.store(node)) for node in ("ingest", "extraction"))
        self.matching, self.mapping = Node("matching", *self.place), MappingNode(*self.place, launch().mapping)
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
        self.mapping = MappingNode(*self.place, launch().mapping)
        self.mapping.turn()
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


def play(matched, order, events):
    with tempfile.TemporaryDirectory() as work:
        lock, sockets = MapLock(Path(work)), SocketFolder()
        bench = Bench(lock.folder, sockets.path, *matched)
        try:
            for view, following in zip(order, events, strict=True):
                bench.add(view)
                for event in following:
                    if isinstance(event, str):
                        getattr(bench, event)()
                    elif bench.ids:
                        bench.remove(sorted(bench.ids)[event % len(bench.ids)])
            bench.settle()
            assert bench.verify().keys() == set(bench.ids.values())
            assert bench.mapping.progress.counters["images"] == COUNT
            return bench.mapping.progress.counters, bench.verify()
        finally:
            bench.close_mapping()
            crash(bench.matching)
            sockets.remove()
            lock.release()


def test_models_merge_once_across_restarts(matched):
    events = [["settle", "restart"] if n in (3, 7) else ["restart", "drain"] for n in range(COUNT)]
    counters, placements = play(matched, ENDS_FIRST, events)
    assert counters["merges"] == 1
    assert [placement.model for placement in placements.values()] == [0] * COUNT


event = st.sampled_from(["drain", "drain", "settle", "restart"]) | st.integers(0, COUNT)  # a number removes an image


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(COUNT)), st.lists(st.lists(event, max_size=2), min_size=COUNT, max_size=COUNT))
@example(ENDS_FIRST, [[]] * 7 + [["settle"]] + [["drain"]] * 4 + [["drain", 5, "restart"], [0, "restart", 3]])
def test_the_stored_map_stays_sound_under_registering_merging_removing_and_restarting(matched, order, events):
    play(matched, order, events)
