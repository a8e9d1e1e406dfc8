"""Every model of the table is covered, with some of each distortion that it has."""

import numpy as np
import pycolmap
import pytest

from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, KIND, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import MODELS, params_of, plain_intrinsics, to_camera, to_intrinsics
from covimap.nodes.sfm.geometry.cameras.projection import bearings, by_param, linearise, pixels, reprojection_errors
from covimap.nodes.sfm.geometry.transforms import unit
from covimap.protocol import cameras
from tests.nodes.sfm.geometry.truth import FISHEYE, SIZE, cloud, differences, from_python, in_world, pose_at

NAMES = [name for model in MODELS for name in model.NAMES]
POINTS = np.array([*cloud(12, (0, 40)), (0, 0, 3.0)])
_SOME = {"f": 800.0, "fx": 800.0, "fy": 830.0, "cx": 510.0, "cy": 360.0, "k1": -0.08, "w": 1000.0, "h": 750.0}
by_point_of, by_term_of = from_python(linearise), from_python(by_param)


def camera_of(name):
    return cameras.Camera(name, tuple(_SOME.get(param, 0.03 / (n + 1)) for n, param in enumerate(cameras.MODELS[name])))


@pytest.fixture(params=NAMES)
def intrinsics(request):
    return to_intrinsics(camera_of(request.param))


def test_the_table_serves_each_model_of_the_protocol_once():
    assert sorted(NAMES) == sorted(cameras.MODELS)


@pytest.mark.parametrize("name", NAMES)
def test_a_lens_is_colmaps_camera(name):
    camera = camera_of(name)
    theirs = pycolmap.Camera(model=name, width=SIZE[0], height=SIZE[1], params=camera.params)
    np.testing.assert_allclose(pixels(to_intrinsics(camera), POINTS), theirs.img_from_cam(POINTS), atol=1e-6)
    assert to_camera(to_intrinsics(camera), name).params == pytest.approx(camera.params)
    assert len(set(params_of(name))) == len(set(camera.named()) - {"w", "h"})


def check_jacobians(intrinsics, points):
    for point in points:
        valid, _, _, *by_point = by_point_of(intrinsics, *point, 0.0, 0.0)
        assert valid
        np.testing.assert_allclose(by_point, differences(lambda at: pixels(intrinsics, at[None])[0], point), atol=1e-4)
        by_lens = differences(
            lambda params, at=point: pixels(np.append(params, intrinsics[KIND]), at[None])[0], intrinsics[:NUM_PARAMS]
        )
        for param in range(DISTORTION + len(MODELS[int(intrinsics[KIND])].COEFFICIENTS)):
            np.testing.assert_allclose(by_term_of(intrinsics, param, *point), by_lens[:, param], rtol=1e-6, atol=1e-4)


def test_jacobians_equal_numerical_differences(intrinsics):
    check_jacobians(intrinsics, POINTS)


def test_bearings_undo_projection(intrinsics):
    np.testing.assert_allclose(bearings(intrinsics, pixels(intrinsics, POINTS)), unit(POINTS), atol=1e-7)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "EQUIRECTANGULAR"])
def test_what_lies_straight_behind_is_not_seen(name):
    intrinsics = to_intrinsics(camera_of(name))
    pose, local = pose_at([1, 2, 3], [0.2, 0.1, 0]), np.array([[0, 0, 3.0], [0, 0, -3.0]])
    assert np.isnan(pixels(intrinsics, local)[1]).all()
    errors = reprojection_errors(intrinsics, pose, in_world(pose, local), np.array([[513, 364]] * 2, np.float32))
    assert errors == pytest.approx([5, np.inf])


@pytest.mark.parametrize("name", [name for name in NAMES if "k1" in cameras.MODELS[name]])
def test_a_lens_is_valid_up_to_where_its_distortion_folds_the_picture(name):
    intrinsics, angles = plain_intrinsics(name, 800, *SIZE), np.radians(np.arange(0, 88, 0.25))
    intrinsics[params_of(name)[cameras.MODELS[name].index("k1")]] = -0.3
    x = pixels(intrinsics, np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)]))[:, 0]
    steps = np.diff(x[: np.isfinite(x).sum()])
    assert np.isnan(x[-1])
    assert (steps > 0).all()
    assert steps[-1] < 0.05 * steps[0]


def test_a_fisheye_sees_past_90_degrees():
    intrinsics, points = FISHEYE.copy(), cloud(12, (90, 130))
    intrinsics[DISTORTION : DISTORTION + 4] = -0.02, 0.003, 1e-4, 1e-5
    np.testing.assert_allclose(bearings(intrinsics, pixels(intrinsics, points)), unit(points), atol=1e-7)
    check_jacobians(intrinsics, points)


def test_a_panorama_sees_all_round_and_its_errors_cross_the_seam():
    intrinsics, points = plain_intrinsics("EQUIRECTANGULAR", 0, 2000, 1000), cloud(12, (60, 170))
    np.testing.assert_allclose(bearings(intrinsics, pixels(intrinsics, points)), unit(points), atol=1e-7)
    check_jacobians(intrinsics, points)
    left_of_the_seam = bearings(intrinsics, np.array([[1998.0, 400]]))
    assert reprojection_errors(intrinsics, np.eye(3, 4), left_of_the_seam, np.array([[1.0, 404]])) == pytest.approx([5])
