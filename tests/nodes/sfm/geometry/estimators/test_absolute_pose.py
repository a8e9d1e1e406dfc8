from dataclasses import replace

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.estimators.absolute_pose import PoseEstimator
from tests.nodes.sfm.geometry.truth import FISHEYE, PINHOLE, cloud, correspondences, in_world, is_near, pose_at, seen

POSE = pose_at([1, -2, 3], [0.3, -1.2, 0.5])


def problem(count=200, wrong=0, intrinsics=PINHOLE, off_axis_deg=(0, 28), noise=1.0):
    xyz = in_world(POSE, cloud(count, off_axis_deg))
    return correspondences(xyz, seen(xyz, POSE, intrinsics, 0.3 * noise, wrong), noise)


@pytest.mark.parametrize(
    ("intrinsics", "off_axis_deg"), [(PINHOLE, (0, 28)), (FISHEYE, (0, 110)), (FISHEYE, (92, 110))]
)
def test_the_pose_is_found_among_a_majority_of_outliers(intrinsics, off_axis_deg):
    pose = PoseEstimator(problem(600, 360, intrinsics, off_axis_deg), 4.0).estimate(intrinsics)
    assert is_near(pose.cam_from_world, POSE)
    assert set(pose.inliers) >= set(range(360, 600))
    assert len(pose.inliers) < 243


def test_the_limit_widens_with_the_noise_of_features():
    assert len(PoseEstimator(problem(noise=15.0), 2.0).estimate(PINHOLE).inliers) == 200


@pytest.mark.parametrize("repeated", ["features", "points"])
def test_a_feature_or_a_point_counts_once_with_its_best_row(repeated):
    found = replace(problem(40), **{repeated: np.arange(40) % 20})
    found.xy[:20] += 2
    assert sorted(PoseEstimator(found, 8.0).score(POSE, PINHOLE).inliers) == list(range(20, 40))


def test_a_near_guess_needs_no_ransac():
    guess = pose_at([1.1, -2, 3.1], [0.31, -1.21, 0.5])
    pose = PoseEstimator(problem(wrong=30), 4.0).estimate_near(guess, PINHOLE)
    assert is_near(pose.cam_from_world, POSE)
    assert len(pose.inliers) == 170


def test_a_focal_length_between_those_offered_is_found():
    pose = PoseEstimator(problem(wrong=50), 8.0).estimate_with_focal(
        with_focal(PINHOLE, 2000), np.array([400, 730, 1500])
    )
    assert pose.intrinsics[FOCAL] == pytest.approx(800, rel=0.003)
    assert is_near(pose.cam_from_world, POSE)


@pytest.mark.parametrize("count", [1, 3, 100])
def test_noise_gives_no_pose_with_support(count):
    assert len(PoseEstimator(problem(count, wrong=count), 4.0).estimate(PINHOLE).inliers) < 8
