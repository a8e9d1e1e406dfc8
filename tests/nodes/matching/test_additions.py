import numpy as np
import pytest

from covimap.nodes.matching import additions
from covimap.protocol import tables
from covimap.protocol.features import count_keypoints
from covimap.protocol.messages import AddTry, Frame, Keypoints
from covimap.protocol.store import open_writer


def at(*xs):
    xy = np.array([[x, 50] for x in xs], np.float32)
    return Keypoints(xy, np.ones(len(xs), np.float32), np.zeros((len(xs), 3), np.uint8))


@pytest.fixture
def txn(tmp_path):
    """One store stands for all three. Image 0 is a photo, and image 1 a frame with four tracked points."""
    store = open_writer(tmp_path / "store")
    txn = store.write()
    for image, place in enumerate((None, tables.FramePlace(1, 0, -1))):
        tables.PHOTOS.put(txn, image, value=tables.Photo("", "", 100, 100, frame=place))
        tables.KEYPOINTS.put(txn, image, value=at(10, 20))
    tables.FRAMES.put(txn, 1, 0, value=Frame(0, 0, 0, np.arange(4, dtype=np.int32), at(30, 31, 32, 33).xy, 1))
    yield txn
    txn.abort()
    store.close()


def add(txn, own, others):
    found = additions.add_matches(txn, txn, txn, AddTry(0, 0, 1, True, "faint", own, others))
    return found if found is None else found.tolist()


def test_a_known_place_keeps_its_row_and_a_new_one_follows_the_tracked_points(txn):
    assert add(txn, at(20.4, 70), at(30, 10)) == [[6, 1], [0, 2]]
    assert add(txn, at(70, 80, 90), at(20, 60, 30)) == [[6, 1], [0, 2], [7, 3]]
    assert [count_keypoints(txn, txn, txn, image) for image in range(2)] == [5, 8]


def test_the_same_matches_again_change_nothing(txn):
    assert add(txn, at(60), at(70))
    assert add(txn, at(60), at(70)) is None
    found = AddTry(0, 0, 1, True, "faint", at(60), at(70))
    assert [additions.record_rematching(txn, found) for _ in range(2)] == [True, False]
