import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators.fundamental import epipolar_inliers
from tests.nodes.sfm.geometry.truth import cloud, plane, pose_at, seen

SECOND = pose_at([1.5, 0.2, 0.3], [0.02, 0.1, 0])


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("xyz", [cloud(300), plane(300)], ids=["deep", "flat"])
def test_true_matches_are_kept_and_false_ones_are_not(xyz, seed):
    inliers = epipolar_inliers(seen(xyz, np.eye(3, 4)), seen(xyz, SECOND, wrong=120, seed=1), 2.0, seed)
    assert inliers[120:].mean() > 0.97
    assert inliers[:120].mean() < 0.08


def test_a_copy_of_a_picture_keeps_the_matches_that_stayed_in_place():
    a, b = seen(cloud(200), SECOND), seen(cloud(200), SECOND, wrong=10)
    assert np.flatnonzero(~epipolar_inliers(a, b, 2.0)).tolist() == list(range(10))


@pytest.mark.parametrize("a", [seen(cloud(5), SECOND), np.ones((50, 2))], ids=["few", "at one place"])
def test_matches_that_fix_no_geometry_have_no_inliers(a):
    assert not epipolar_inliers(a, a + 30, 2.0).any()
