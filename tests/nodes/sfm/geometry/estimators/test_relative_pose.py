import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators.relative_pose import estimate_relative_poses, off_plane
from covimap.nodes.sfm.geometry.transforms import centres, unit
from tests.nodes.sfm.geometry.truth import cloud, is_near, plane, pose_at, rays

SIDEWAYS, FORWARD = pose_at([0.8, 0, 0.6], [0.02, 0.1, -0.05]), pose_at([0.28, 0, 0.96], [0, 0.02, 0])


def estimate(xyz, second, wrong=0):
    return estimate_relative_poses(rays(xyz, np.eye(3, 4)), rays(xyz, second, wrong=wrong, seed=1), 2e-3)


@pytest.mark.parametrize("second", [SIDEWAYS, FORWARD], ids=["sideways", "forward"])
@pytest.mark.parametrize("off_axis_deg", [(0, 35), (0, 120), (95, 130)])
def test_a_scene_with_depth_allows_one_pose(second, off_axis_deg):
    (pose,) = estimate(cloud(400, off_axis_deg), second, wrong=100)
    assert is_near(pose.second_from_first, second, distance=0.03, degrees=0.2)
    assert 295 <= len(pose.angles_deg) <= 305


def test_the_angles_are_those_at_the_points():
    xyz = cloud(200)
    cosines = np.einsum("ij,ij->i", unit(xyz), unit(xyz - centres(SIDEWAYS)))
    np.testing.assert_allclose(estimate(xyz, SIDEWAYS)[0].angles_deg, np.degrees(np.arccos(cosines)), atol=0.15)


def test_a_plane_allows_two_poses_of_which_one_is_true():
    poses = estimate(plane(300), SIDEWAYS)
    assert sorted(is_near(pose.second_from_first, SIDEWAYS, 0.05, 0.3) for pose in poses) == [False, True]
    assert min(len(pose.angles_deg) for pose in poses) >= 270


def test_a_planes_second_pose_is_left_out_if_it_puts_points_behind_a_camera():
    along = pose_at([1.0, 0, 0], [0, 0.05, 0])
    (pose,) = estimate(plane(300), along)
    assert is_near(pose.second_from_first, along, 0.05, 0.3)


def test_a_ray_is_off_the_epipolar_plane_by_the_sine_of_its_angle():
    first = np.array([[0, np.sin(0.1), np.cos(0.1)], [0.6, 0, 0.8]])
    sines = off_plane(np.array([3.0, 0, 0]), first, np.array([[-0.6, 0, 0.8]] * 2))
    assert np.abs(sines) == pytest.approx([np.sin(0.1), 0])
