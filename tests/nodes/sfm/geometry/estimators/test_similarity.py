import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators.similarity import align_points, align_poses
from covimap.tools.synthetic.paths import street
from tests.nodes.sfm.geometry.truth import SIMILARITY, cloud, plane, pose_at


@pytest.mark.parametrize("xyz", [cloud(200), plane(200)], ids=["deep", "flat"])
def test_noisy_points_give_their_similarity(xyz):
    found = align_points(xyz, SIMILARITY.points(xyz) + np.random.default_rng(0).normal(0, 0.01, xyz.shape))
    np.testing.assert_allclose(found.points(cloud(5, seed=1)), SIMILARITY.points(cloud(5, seed=1)), atol=0.01)


def test_a_mirror_image_is_not_matched_by_a_reflection():
    assert np.linalg.det(align_points(cloud(20), cloud(20) * (1, 1, -1)).rotation) == pytest.approx(1)


@pytest.mark.parametrize(
    "poses", [street(6, 2.0), np.array([pose_at([x, 0, 0]) for x in range(3)])], ids=["bent", "straight"]
)
def test_poses_give_their_similarity_even_on_a_straight_path(poses):
    found = align_poses(poses, SIMILARITY.poses(poses), 10.0)
    np.testing.assert_allclose(found.points(cloud(5)), SIMILARITY.points(cloud(5)), atol=1e-9)


def test_poses_at_one_place_keep_their_scale():
    poses = np.array([pose_at([1, 2, 3], [0, turn, 0]) for turn in (0, 0.3)])
    found = align_poses(poses, SIMILARITY.poses(poses), 10.0)
    assert found.scale == 1
    np.testing.assert_allclose(found.poses(poses), SIMILARITY.poses(poses), atol=1e-9)
