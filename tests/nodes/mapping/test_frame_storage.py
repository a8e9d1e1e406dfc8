from types import SimpleNamespace

import numpy as np
import pytest

from covimap.nodes.mapping import frame_storage
from covimap.nodes.mapping.frame_storage import FrameStorage
from covimap.protocol import tables
from covimap.protocol.messages import Frame
from covimap.protocol.store import open_writer
from tests.nodes.sfm.mapping.sites import Site


@pytest.fixture
def node(tmp_path):
    """The stores of a node. Streams 1 and 2 have ten frames a second, but for frame 3, which was shed."""
    ingest, store = open_writer(tmp_path / "ingest"), open_writer(tmp_path / "mapping")
    with ingest.write() as txn:
        for stream, index in ((stream, index) for stream in (1, 2) for index in range(8) if index != 3):
            frame = Frame(index, index / 10, 100 + index / 10, np.array([stream], np.int32), np.zeros((1, 2)), 1.0)
            tables.FRAMES.put(txn, stream, index, value=frame)
    node = SimpleNamespace(store=store, peer={"ingest": ingest}.get, txn=store.write())
    yield node
    node.txn.abort()
    ingest.close()
    store.close()


def relative_to(anchor):
    return tables.FramePose(anchor, 0, np.eye(3, 4).ravel().tolist(), 0.0)


@pytest.mark.parametrize(("start", "end", "indices"), [(2, 6, [2, 4, 5]), (3, 4, []), (6, 100, [6, 7])])
def test_a_range_holds_the_stored_frames_of_one_stream(node, start, end, indices):
    frames = FrameStorage(node).frames(1, start, end)
    assert [(frame.tracks[0], frame.index) for frame in frames] == [(1, index) for index in indices]


def test_the_index_by_anchor_and_the_count_follow_the_poses(node):
    storage = FrameStorage(node)
    for stream, index, anchor in ((1, 1, 5), (1, 2, 5), (2, 1, 5), (1, 4, 6), (1, 2, 6)):
        storage.set_pose(stream, index, relative_to(anchor))
    storage.set_pose(1, 4, None)
    storage.set_pose(1, 7, None)
    assert [storage.anchored(image) for image in (5, 6, 7)] == [[(1, 1), (2, 1)], [(1, 2)], []]
    assert (storage.pose(1, 2), storage.pose(1, 4)) == (relative_to(6), None)
    assert [storage.progress[stream].followed for stream in (1, 2)] == [2, 1]


def test_progress_has_the_rate_and_the_median_delay(node, monkeypatch):
    storage = FrameStorage(node)
    monkeypatch.setattr(frame_storage, "time", SimpleNamespace(time=iter([100.2, 100.4, 102.2]).__next__))
    for index in range(3):
        storage.note_arrival(1, index)
    progress = storage.progress[1]
    assert (progress.index, progress.updated, progress.rate, progress.delay_s) == pytest.approx((2, 102.2, 1, 0.3))


def test_progress_counts_described_frames_too_and_survives_a_restart(node):
    storage, scene = FrameStorage(node), Site.street(4).mapped(range(3)).scene
    scene.set_obstacle(3, "no_pose")
    storage.set_pose(1, 1, relative_to(0))
    storage.note_arrival(2, 0)
    storage.save(scene, {1: [(0, 0), (2, 1), (4, 2), (6, 3)]}, map_changed=True)
    node.txn.commit()
    node.txn = node.store.write()
    progress = FrameStorage(node).progress
    assert progress == storage.progress
    assert [(known.posed, known.obstacle) for known in progress.values()] == [(4, "no_pose"), (0, "few_features")]
