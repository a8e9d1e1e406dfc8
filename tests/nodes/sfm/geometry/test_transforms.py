import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.transforms import Similarity, by_pose, centres, nearest_rotation, stepped
from covimap.tools.synthetic.paths import street
from tests.nodes.sfm.geometry.truth import SIMILARITY, differences, from_python, in_camera

POSES = street(3, 1.0)


def test_a_similarity_moves_poses_with_their_points():
    moved, xyz = SIMILARITY.poses(POSES), np.array([1.0, -2, 9])
    np.testing.assert_allclose(centres(moved), SIMILARITY.points(centres(POSES)), atol=1e-12)
    np.testing.assert_allclose(in_camera(moved[1], SIMILARITY.points(xyz)), 2.5 * in_camera(POSES[1], xyz))
    np.testing.assert_allclose(Similarity.between(POSES[0], moved[0], 2.5).poses(POSES), moved, atol=1e-12)
    np.testing.assert_allclose(SIMILARITY.inverse().poses(moved), POSES, atol=1e-12)


@pytest.mark.parametrize("turn", [(0, 0, 0), (1e-9, 0, 0), (0.4, -2, 1)])
def test_a_step_turns_and_shifts_the_cameras_frame(turn):
    expected = Rotation.from_rotvec(turn).as_matrix() @ POSES[1]
    expected[:, 3] += 1, 2, 3
    np.testing.assert_allclose(stepped(POSES[1:2], np.array([[*turn, 1.0, 2, 3]]))[0], expected, atol=1e-12)


def test_the_derivative_by_a_pose_is_that_by_its_step():
    xyz, by_point = np.array([1.0, -2, 9]), (0.3, -0.7, 0.2)
    numerical = differences(lambda step: in_camera(stepped(POSES[:1], step[None])[0], xyz) @ by_point, np.zeros(6))
    np.testing.assert_allclose(from_python(by_pose)(*in_camera(POSES[0], xyz), by_point), numerical, atol=1e-7)


def test_the_nearest_rotation_is_never_a_reflection():
    np.testing.assert_allclose(nearest_rotation(np.diag([3.0, 2, -1])), np.eye(3), atol=1e-12)
