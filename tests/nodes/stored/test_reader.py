"""What `StoredMap` promises: one instant, no row read without need, and one answer to whether the map is at rest."""

import shutil
from collections import Counter
from itertools import islice

import pytest

from covimap.nodes.gateway.records import record_of
from covimap.nodes.stored import rest
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import read_models, snapshots_of
from covimap.nodes.stored.status.images import images_of
from covimap.nodes.stored.status.summary import read_status, status_of
from covimap.protocol import store, tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapLock
from covimap.protocol.messages import Acknowledged, JudgeMap, Refused
from covimap.protocol.node import Node
from tests.fixtures.stored_map import ARCHIVE, FRAMES, PHOTOS, unpack
from tests.support import crash

LARGE = tables.Photo, tables.Placement, tables.Observations, tables.PointBlock, tables.FramePose


def read_record(folder, id):
    with StoredMap.open(folder) as stored:
        return (record_of(stored, id, {}) or [None])[0]


@pytest.fixture
def decoded(monkeypatch):
    """Counts the rows that are decoded, by their type."""
    counts = Counter()

    def counting(data, kind, real=store.unpack):
        counts[kind] += 1
        return real(data, kind)

    monkeypatch.setattr(store, "unpack", counting)
    return counts


def test_one_image_is_looked_up_without_a_scan(stored, decoded):
    assert read_record(stored, "1").state == "registered"
    assert [decoded[kind] for kind in LARGE] == [1, 1, 0, 0, 0]


def test_polling_the_status_reads_no_image(stored, decoded):
    assert read_status(stored, cameras=False).registered == PHOTOS + FRAMES
    assert not any(decoded[kind] for kind in LARGE)


def test_readers_of_one_view_share_its_rows(stored, decoded):
    with StoredMap.open(stored) as view:
        snapshots_of(view)
        once = [decoded[kind] for kind in LARGE]
        assert once[:3] == [len(view.photos)] * 3
        status_of(view), images_of(view), snapshots_of(view)
    assert [decoded[kind] for kind in LARGE] == once


def test_a_view_does_not_see_later_commits(stored):
    ingest = store.open_writer(stored.store("ingest"))
    with StoredMap.open(stored) as before:
        with ingest.write() as txn:
            tables.PHOTOS.delete(txn, 1)
        with StoredMap.open(stored) as after:
            assert 1 in before.members[before.order[0]] and 1 not in after.members[after.order[0]]
    ingest.close()


def test_a_lost_store_stops_only_the_readers_that_need_it(tmp_path):
    stored = unpack(tmp_path / "a.map", ARCHIVE.with_name("release-ce0b1bd.tar.xz"))
    shutil.rmtree(stored.store("extraction"))
    assert len(read_models(stored)[0].images) == 29
    with pytest.raises(CovimapError, match="extraction: cannot open this part of the map: No such file"):
        read_status(stored)


def test_a_map_has_not_paused_while_an_image_is_on_its_way(stored, sockets, monkeypatch):
    def paused():
        return [sample.paused for sample in islice(rest.watch(stored), 2)]

    monkeypatch.setattr(rest, "_POLL_S", 0.3)
    monkeypatch.setattr(rest, "_PAUSE_S", 0.3)
    lock, ingest = MapLock(stored.path), Node("ingest", stored, sockets)
    lock.announce(sockets)
    assert paused() == [False, True]
    ingest.count("images")
    ingest.touch()
    ingest.turn()
    assert paused() == [False, False]
    lock.release()
    assert paused() == [False, True], "without a service, nothing is on its way"
    crash(ingest)


def test_a_node_answers_for_its_errand_and_survives_its_failure(stored, sockets, monkeypatch):
    node, done = Node("mapping", stored, sockets), []
    assert isinstance(node.answer(JudgeMap(1)), Refused)
    monkeypatch.setitem(Node.errands, JudgeMap, done.append)
    assert node.answer(JudgeMap(2)) == Acknowledged(2) and done == [stored]
    monkeypatch.setitem(Node.errands, JudgeMap, lambda folder: 1 / 0)
    assert "ZeroDivisionError" in node.answer(JudgeMap(3)).cause
    crash(node)
