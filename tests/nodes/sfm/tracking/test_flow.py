import cv2
import numpy as np
import pytest

from covimap.nodes.sfm.tracking.flow import follow, pyramid


@pytest.fixture(scope="module")
def texture():
    random = np.random.default_rng(0)
    layers = [cv2.resize(random.normal(0, 22, (240 // n, 320 // n)), (320, 240), None, 0, 0, 2) for n in (4, 10, 40)]
    return np.clip(128 + sum(layers), 0, 255).astype(np.uint8)


@pytest.mark.parametrize("shift", [(0.3, -0.6), (17.4, 9.2)])
def test_points_are_followed_as_well_as_by_opencv(texture, shift):
    moved = cv2.warpAffine(texture, np.column_stack([np.eye(2), shift]), (320, 240), flags=cv2.INTER_CUBIC)
    xy = np.random.default_rng(1).uniform((50, 50), (270, 190), (200, 2)).astype(np.float32)
    ours, found = follow(pyramid(texture), pyramid(moved), xy, xy, 5)
    theirs, *_ = cv2.calcOpticalFlowPyrLK(texture, moved, xy, None, winSize=(15, 15), maxLevel=4)
    our_error, their_error = (np.quantile(np.linalg.norm(at - xy - shift, axis=1), 0.9) for at in (ours, theirs))
    assert found.all()
    assert our_error < min(0.1, 1.5 * their_error)


def test_a_blank_place_and_one_outside_the_picture_are_not_found(texture):
    picture = texture.copy()
    picture[:120] = 90
    xy = np.array([[160, 40], [-500, 180], [160, 1e9], [np.nan, 180], [160, 180]], np.float32)
    assert follow(pyramid(picture), pyramid(picture), xy, xy, 5)[1].tolist() == [False] * 4 + [True]
