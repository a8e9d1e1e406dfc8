import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators.homography import is_pure_rotation, relief_deg
from covimap.nodes.sfm.geometry.transforms import unit
from tests.nodes.sfm.geometry.truth import cloud, plane, pose_at, rays

TURN = 0.05, 0.2, 0.03


def pair(xyz, centre, turn=TURN, focal_ratio=1.0):
    sides = rays(xyz, np.eye(3, 4)), rays(xyz, pose_at(centre, turn), wrong=10, seed=1)
    return [unit(side * (1, 1, focal_ratio)) for side in sides]


@pytest.mark.parametrize(
    ("off_axis_deg", "focal_ratio"), [((0, 28), 1), ((0, 28), 0.6), ((0, 28), 1.5), ((95, 130), 1)]
)
def test_a_turn_is_told_under_a_wrong_focal_length_and_past_90_degrees(off_axis_deg, focal_ratio):
    a, b = pair(cloud(300, off_axis_deg), [0, 0, 0], focal_ratio=focal_ratio)
    assert is_pure_rotation(a, b, 2e-3)
    assert relief_deg(a, b) < 0.1


@pytest.mark.parametrize(
    ("centre", "turn"),
    [([1, 0, 0], (0, 0, 0)), ([0.995, 0, -0.0995], (0, 0, 0)), ([0, 0, 1], TURN), ([1, 0, 0], (0, 0.1, 0))],
)
def test_a_move_past_a_plane_is_no_turn_and_shows_no_relief(centre, turn):
    a, b = pair(plane(300), centre, turn)
    assert not is_pure_rotation(a, b, 2e-3)
    assert relief_deg(a, b) < 0.1


def test_relief_is_the_parallax_between_near_and_far():
    xyz = plane(400)
    xyz[::2] *= 2
    a, b = pair(xyz, [0.5, 0, 0])
    assert not is_pure_rotation(a, b, 2e-3)
    assert relief_deg(a, b) == pytest.approx(np.degrees(0.5 / 10 - 0.5 / 20) / 2, rel=0.2)


@pytest.mark.parametrize("turn", [(0, -0.03, 0), (0, 0.1, 0), (0, 0, 0.15)])
def test_a_move_along_a_wall_is_no_turn_although_the_camera_also_turns(turn):
    wall = plane(200)
    sides = rays(wall, pose_at([0, 0, 0])), rays(wall, pose_at([1, 0, 0], turn), seed=1)
    assert not is_pure_rotation(*sides, 2e-3, focal_doubt=1.5)
