"""What ingest keeps and lets go of."""

import numpy as np
import pytest

from covimap.nodes.ingest.node import IngestNode
from covimap.protocol import messages as m
from covimap.protocol import tables
from covimap.protocol.folder import MapLock
from covimap.protocol.store import open_writer
from tests.support import crash

OPENING = m.OpenStream(1, "key", "a.mp4", 64, 64, False)
POSE = tables.FramePose(0, 0, np.eye(3, 4).ravel().tolist(), 0.0)


@pytest.fixture
def ingest(tmp_path, sockets):
    """The node, with stream 1 open, and the mapper's store for the test to write."""
    lock = MapLock(tmp_path / "a.map")
    mapping, node = open_writer(lock.folder.store("mapping")), IngestNode(lock.folder, sockets)
    node.answer(OPENING)
    yield node, mapping
    crash(node)
    lock.release()


def add(node, indices, described=()):
    frames = [m.Frame(n, 0.0, 0.0, np.arange(9, dtype="<i4"), np.ones((9, 2), "<f4"), 1.0) for n in indices]
    assert node.answer(m.AddFrames(1, 1, frames, dict.fromkeys(described, b"picture"))) == m.Acknowledged(1)
    node.turn()
    with node.store.read() as txn:
        return {index: len(frame.tracks) for (_, index), frame in tables.FRAMES.items(txn)}


def test_tracks_go_with_a_retired_frame(ingest):
    node, mapping = ingest
    add(node, range(12), described=[0, 4, 8])
    with mapping.write() as txn:
        tables.RETIRED.put(txn, 1, value=True)
    assert set(add(node, [12]).values()) == {9}, "a file's frames go only where its tracker lets the pipeline drain"
    tracks = add(node, [m.TIDY_EVERY_FRAMES])
    assert [index for index, count in tracks.items() if not count] == [1, 2, 3, 4]
    assert len(list(node.folder.originals.glob("*/*"))) == 2


def test_a_camera_at_rest_keeps_the_tracks_of_its_last_frames_and_of_those_without_a_pose(ingest):
    node, mapping = ingest
    add(node, range(500), described=[3])
    with mapping.write() as txn:
        tables.STREAM_PROGRESS.put(txn, 1, value=tables.StreamProgress(index=450))
        for index in set(range(451)) - {3, 70}:
            tables.FRAME_POSES.put(txn, 1, index, value=POSE)
    tracks = add(node, [m.TIDY_EVERY_FRAMES])
    assert [index for index, count in tracks.items() if not count] == [
        *range(4, 70),
        *range(71, 150),
    ]


def test_the_tracker_of_a_removed_upload_leaves_no_trace(ingest):
    node, _ = ingest
    node.answer(m.RemoveStream(1, 1))
    node.turn()
    node.folder.uploads.mkdir()
    (node.folder.uploads / "1").write_bytes(b"moved here after the removal")
    assert "removed" in node.answer(m.OpenStream(1, "key", "a.mp4", 64, 64, False, stream=1)).cause
    assert node.answer(m.Reject(1, "a.mp4", "cannot be read", stream=1)).cause == "was removed"
    node.turn()
    with node.store.read() as txn:
        assert not [*tables.STREAMS.keys(txn), *tables.REJECTIONS.keys(txn), *node.folder.uploads.iterdir()]
    assert node.answer(OPENING).stream == 2  # the same video may be sent again


def test_a_start_deletes_the_files_that_a_kill_left_and_no_others(stored, sockets):
    kept = {*stored.originals.glob("*/*"), stored.originals / "ab" / "notes.txt"}
    left = [stored.original("ab" * 32), stored.original("ab" * 32 + ".partial"), stored.uploads / "1"]
    for path in (*kept, *left):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    node = IngestNode(stored, sockets)
    node.turn()
    crash(node)
    assert {*stored.originals.glob("*/*"), *stored.uploads.iterdir()} == kept
