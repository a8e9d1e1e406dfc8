import numpy as np
import pycolmap
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covimap.nodes.sfm.geometry.cameras.models import to_camera, to_intrinsics
from covimap.nodes.sfm.geometry.cameras.projection import bearings, reprojection_errors
from covimap.nodes.sfm.geometry.transforms import unit
from covimap.protocol.cameras import MODELS, parse_camera, turn_pixels, turn_rotation
from covimap.protocol.errors import UsageError

SPECS = [
    "SIMPLE_PINHOLE,500,330,235",
    "PINHOLE,500,510,330,235",
    "SIMPLE_RADIAL,500,330,235,-0.1",
    "RADIAL,500,330,235,-0.1,0.03",
    "OPENCV,500,510,330,235,-0.1,0.03,0.004,-0.007",
    "OPENCV_FISHEYE,500,510,330,235,-0.1,0.03,0.004,-0.007",
]
POINTS = np.random.default_rng(0).uniform((-2, -1.5, 4), (2, 1.5, 8), (50, 3))


def colmap_pixels(camera, points):
    return pycolmap.Camera(model=camera.model, params=camera.params, width=640, height=480).img_from_cam(points)


@pytest.mark.parametrize("spec", SPECS)
def test_projection_and_its_inverse_are_colmaps(spec):
    camera = parse_camera(spec)
    ours, pixels = to_intrinsics(camera), colmap_pixels(camera, POINTS).astype(np.float32)
    assert reprojection_errors(ours, np.eye(3, 4), POINTS, pixels).max() < 1e-3
    np.testing.assert_allclose(bearings(ours, pixels), unit(POINTS), atol=1e-5)
    np.testing.assert_allclose(to_camera(ours, camera.model).params, camera.params)


@pytest.mark.parametrize("spec", SPECS)
@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_turned_camera_sees_the_turned_picture(spec, turns):
    camera = parse_camera(spec)
    seen = colmap_pixels(camera.turned(640, 480, turns), POINTS @ turn_rotation(turns).T)
    np.testing.assert_allclose(seen, turn_pixels(colmap_pixels(camera, POINTS), 640, 480, turns), atol=1e-8)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("PINHOLE,1,2,3", "takes 4 numbers"),
        ("PINHOL,1,2,3,4", "unknown model"),
        ("PINHOLE,a,2,3,4", "could not convert"),
        ("PINHOLE,0,2,3,4", "positive"),
        ("PINHOLE,nan,2,3,4", "finite"),
    ],
)
def test_a_malformed_camera_names_its_fault(spec, cause):
    with pytest.raises(UsageError, match=cause):
        parse_camera(spec)


WORDS = st.floats().map(str) | st.integers(1, 999).map(" {} ".format) | st.text(max_size=3)


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.sampled_from([*MODELS, "pinhole", ""]), st.lists(WORDS, min_size=3, max_size=5))
def test_any_text_is_a_usable_camera_or_a_wrong_call(model, words):
    try:
        camera = parse_camera(",".join([model, *words]))
    except UsageError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(camera.params).all() and camera.params[0] > 0
        assert parse_camera(",".join([camera.model, *map(str, camera.params)])) == camera
