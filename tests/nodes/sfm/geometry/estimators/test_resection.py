import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.estimators.resection import Focal, Resection
from tests.nodes.sfm.geometry.truth import PINHOLE, cloud, correspondences, is_near, pose_at, seen

POSE = pose_at([0.5, 0, -1], [0.02, -0.05, 0.1])


def resection(focal=Focal.KNOWN):
    return Resection(PINHOLE, focal, 1000, max_error_px=8.0, min_inliers=15, min_inlier_share=0.25, sure_inliers=60)


def view(count=200, wrong=0, focal_px=800):
    return correspondences(cloud(count), seen(cloud(count), POSE, with_focal(PINHOLE, focal_px), wrong=wrong))


@pytest.mark.parametrize(
    ("count", "wrong", "found"), [(15, 0, True), (14, 0, False), (20, 6, False), (200, 140, True), (200, 160, False)]
)
def test_a_pose_needs_enough_inliers_in_number_and_in_share(count, wrong, found):
    pose = resection().localise(view(count, wrong))
    assert is_near(pose.cam_from_world, POSE) if found else pose is None


@pytest.mark.parametrize(
    ("focal", "true_px", "count", "expected_px"),
    [
        (Focal.KNOWN, 840, 200, 800),
        (Focal.NOMINAL, 840, 200, 800),  # near enough for an adjustment
        (Focal.NOMINAL, 2400, 200, 2400),
        (Focal.UNKNOWN, 815, 200, 815),
        (Focal.UNKNOWN, 350, 200, 350),
        (Focal.SHARED, 815, 200, 800),
        (Focal.SHARED, 840, 200, 840),
        (Focal.SHARED, 840, 40, 800),  # too few to contradict the other images
        (Focal.SHARED, 2400, 200, 2400),
    ],
)
def test_the_focal_length_moves_as_far_as_it_is_in_doubt(focal, true_px, count, expected_px):
    pose = resection(focal).localise(view(count, count // 10, true_px))
    assert pose.intrinsics[FOCAL] == pytest.approx(expected_px, rel=0.005)
    assert is_near(pose.cam_from_world, POSE, distance=0.03) == (expected_px == true_px)


def test_a_known_lens_that_does_not_fit_gives_no_pose():
    assert resection().localise(view(focal_px=2400)) is None


def test_outliers_do_not_take_an_image_from_its_shared_camera():
    np.testing.assert_array_equal(resection(Focal.SHARED).localise(view(wrong=100)).intrinsics, PINHOLE)


@pytest.mark.parametrize("twins", [140, 190])
def test_the_preferred_rows_decide_between_twin_structures(twins):
    found, preferred = view(twins + 60), np.arange(twins, twins + 60)
    found.xyz[:twins, 0] += 50
    assert is_near(resection().localise(found).cam_from_world, pose_at([50.5, 0, -1], [0.02, -0.05, 0.1]))
    pose = resection().localise(found, preferred)
    assert is_near(pose.cam_from_world, POSE)
    assert sorted(pose.inliers) == list(preferred)


@pytest.mark.parametrize("preferred", [np.arange(40), np.arange(100, 140)], ids=["wrong", "agreeing"])
def test_preferred_rows_that_offer_no_other_pose_cost_no_inliers(preferred):
    assert len(resection().localise(view(wrong=40), preferred).inliers) == 160
