import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.sfm.geometry.cameras.models import to_intrinsics
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.protocol.cameras import MODELS, parse_camera

CAMERAS = [
    "SIMPLE_PINHOLE,500,500,250",
    "PINHOLE,700,650,510,240",
    "SIMPLE_RADIAL,900,500,250,-0.1",
    "RADIAL,700,500,250,-0.2,0.05",
    "OPENCV,600,610,490,255,-0.28,0.07,0.002,-0.001",
    "OPENCV_FISHEYE,270,272,500,250,0.02,-0.004,0.001,0",
    "FULL_OPENCV,700,690,500,250,0.3,0.1,0.004,0.003,-0.02,0.6,0.1,0.01",
    "EQUIRECTANGULAR,1000,500",
]


@pytest.mark.parametrize("model", MODELS)
def test_every_model_agrees_with_the_mappers(model):
    camera = parse_camera(next(spec for spec in CAMERAS if spec.startswith(f"{model},")))
    xy = np.random.default_rng(0).uniform(5, (995, 495), (300, 2))
    rays = optics.rays(camera, xy)
    assert np.allclose(np.linalg.norm(rays, axis=1), 1)
    assert np.allclose(pixels(to_intrinsics(camera), rays), xy, atol=1e-3)
    assert np.allclose(optics.project(camera, 3 * rays), xy, atol=1e-3)


def test_a_lens_sees_nothing_behind_it_or_past_its_fold():
    assert np.isnan(optics.project(parse_camera(CAMERAS[2]), np.array([[0.1, 0, -1], [3, 0, 1]]))).all()


@pytest.mark.parametrize(
    ("spec", "degrees"),
    [(CAMERAS[0], (90, 53.13)), ("OPENCV_FISHEYE,250,250,500,250,0,0,0,0", (229.18, 114.59)), (CAMERAS[7], (360, 180))],
)
def test_field_of_view(spec, degrees):
    assert optics.field_of_view(parse_camera(spec), 1000, 500) == pytest.approx(degrees, abs=0.01)
