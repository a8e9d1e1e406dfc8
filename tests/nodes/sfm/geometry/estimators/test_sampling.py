import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators.sampling import evenly, on_planes
from covimap.nodes.sfm.geometry.transforms import unit
from tests.nodes.sfm.geometry.truth import cloud, pose_at, rays


@pytest.mark.parametrize(("count", "taken"), [(0, 0), (7, 7), (10, 10), (11, 6), (1000, 10)])
def test_a_sample_is_bounded_and_spans_its_rows(count, taken):
    rows = np.arange(count)[evenly(count, 10)]
    assert len(rows) == taken
    assert not count or rows[-1] >= 0.9 * (count - 1)


def test_bearings_that_face_forward_keep_their_own_plane():
    xyz = cloud(50, (0, 60))
    rows, (plane,), (turn,) = on_planes(unit(xyz))
    assert len(rows) == 50
    np.testing.assert_array_equal(turn, np.eye(3))
    np.testing.assert_allclose(plane, xyz[:, :2] / xyz[:, 2:])


def test_other_bearings_get_a_view_that_faces_most_of_them():
    xyz = np.concatenate([cloud(10), cloud(90, (150, 180))])
    sides = rays(xyz, np.eye(3, 4)), rays(xyz, pose_at([1, 0, 0], [0, 1.5, 0]))
    rows, planes, turns = on_planes(*sides)
    assert rows.tolist() == list(range(10, 100))
    for side, plane, turn in zip(sides, planes, turns, strict=True):
        assert np.linalg.det(turn) == pytest.approx(1)
        np.testing.assert_allclose(unit(np.column_stack([plane, np.ones(90)])) @ turn, side[rows], atol=1e-12)
