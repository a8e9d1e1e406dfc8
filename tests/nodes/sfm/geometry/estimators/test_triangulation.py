import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators import triangulation
from covimap.nodes.sfm.geometry.transforms import unit
from tests.nodes.sfm.geometry.truth import FISHEYE, PINHOLE, from_python, pose_at, seen

POINT = np.array([1.0, -0.5, 8])
POSES = [pose_at([x, 0.3 * x * x, 0], [0, 0.05 * x, 0]) for x in range(-2, 3)]
meet, add_observation, step = map(
    from_python, (triangulation.intersect, triangulation.add_observation, triangulation.step)
)


def intersect(origin, ray, other_origin, other_ray):
    return meet(*map(tuple, (origin, unit(ray), other_origin, unit(other_ray))))


def fit(poses, xy, intrinsics=PINHOLE, weights=(1.0,) * 5):
    at, worth_more = (1.3, -0.3, 9.0), True
    for _ in range(30):
        normal = triangulation.NO_OBSERVATIONS
        for pose, pixel, weight in zip(poses, xy, weights, strict=False):
            normal = add_observation(normal, at, intrinsics, pose, pixel, weight, 4.0)
        worth_more, at = step(normal, at)
        if not worth_more:
            break
    assert not worth_more
    return at


def exact(poses, intrinsics=PINHOLE):
    return np.array([seen(POINT[None], pose, intrinsics, noise_px=0)[0] for pose in poses])


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_rays_meet_at_their_point_and_must_both_face_it(first, second):
    origin, other = np.zeros(3), np.array([2.0, 1, 1])
    in_front, at = intersect(origin, first * POINT, other, second * (POINT - other))
    assert in_front == (first == second == 1)
    assert at == pytest.approx(POINT)


def test_the_nearer_camera_gets_the_smaller_part_of_a_gap():
    _, at = intersect(np.array([0, 0, -1.0]), np.array([0, 0, 1.0]), np.array([-9, 0.1, 0]), np.array([1.0, 0, 0]))
    assert at == pytest.approx([0, 0.01, 0])


@pytest.mark.parametrize(("intrinsics", "turn"), [(PINHOLE, 0), (FISHEYE, 1.8)])
def test_steps_lead_to_the_point(intrinsics, turn):
    poses = [pose_at([x, 0, 0], [0, turn, 0]) for x in range(3)]
    assert fit(poses, exact(poses, intrinsics), intrinsics) == pytest.approx(POINT, abs=1e-3)


@pytest.mark.parametrize(("off_px", "weight"), [(200, 1.0), (4, 0.05)], ids=["far off", "noisy"])
def test_a_bad_observation_hardly_counts(off_px, weight):
    xy = exact(POSES)
    xy[0, 0] += off_px
    assert fit(POSES, xy, weights=(weight, 1.0, 1.0, 1.0, 1.0)) == pytest.approx(POINT, abs=0.005)


def test_a_camera_that_faces_away_does_not_count():
    poses = [pose_at([0, 0, 0], [0, np.pi, 0]), *POSES[1:]]
    assert fit(poses, np.nan_to_num(exact(poses))) == pytest.approx(POINT, abs=1e-3)


def test_rays_from_one_place_leave_the_point_where_it_is():
    poses = [pose_at([0, 0, 0], [0, turn, 0]) for turn in (0, 0.1)]
    assert fit(poses, exact(poses)) == (1.3, -0.3, 9.0)
