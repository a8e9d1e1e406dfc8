import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.estimators.focal_length import (
    calibrate_view_graph,
    focal_costs,
    informative_fundamental,
    plausible_focals,
    usual_focal,
)
from tests.nodes.sfm.geometry.truth import PINHOLE, cloud, plane, pose_at, seen

SECOND = pose_at([3, 1, 0.5], [0.15, 0.3, 0.1])  # the two axes do not meet, which would leave the focal lengths open
FOCALS = plausible_focals(1000, 200)


def pair(xyz, first_px, second_px):
    a = seen(xyz, np.eye(3, 4), with_focal(PINHOLE, first_px))
    b = seen(xyz, SECOND, with_focal(PINHOLE, second_px), wrong=len(xyz) // 20, seed=1)
    return a - (500, 375), b - (500, 375)


@pytest.mark.parametrize("focal_px", [400, 800, 3000])
def test_the_true_focal_length_costs_least(focal_px):
    costs = focal_costs(*pair(cloud(300), focal_px, focal_px), FOCALS, FOCALS, 2.0)
    assert FOCALS[costs.argmin()] == pytest.approx(focal_px, rel=0.03)
    assert costs.max() < 0.1


def test_each_side_has_its_own_focal_length():
    costs = focal_costs(*pair(cloud(300), 600, 1400), np.full(200, 600.0), FOCALS, 2.0)
    assert FOCALS[costs.argmin()] == pytest.approx(1400, rel=0.03)


@pytest.mark.parametrize("xyz", [plane(300), cloud(20)], ids=["flat", "few"])
def test_a_pair_that_cannot_tell_has_no_say(xyz):
    assert not focal_costs(*pair(xyz, 800, 800), FOCALS, FOCALS, 2.0).any()


def test_a_view_graph_gives_each_image_its_focal_length_and_one_without_pairs_the_usual():
    true, xyz = [600, 1400, 2200], cloud(300)
    poses = np.eye(3, 4), SECOND, pose_at([-2, -1.5, 1], [-0.2, -0.1, 0.05])
    xy = [seen(xyz, pose, with_focal(PINHOLE, f), seed=f) - (500, 375) for pose, f in zip(poses, true, strict=True)]
    pairs = np.array([(0, 1), (0, 2), (1, 2)])
    fundamentals = np.array([informative_fundamental(xy[i], xy[j], 2.0) for i, j in pairs])
    assert calibrate_view_graph(pairs, fundamentals, [usual_focal(1000)] * 4) == pytest.approx([*true, 1000], rel=0.06)
