import numpy as np
import pytest
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.transforms import centres, compose
from covimap.protocol.rigs import RigSlot, Sensor
from covimap.tools.bench.replay import Collected
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.geometry.truth import pose_at
from tests.scenes import WALL, collect, mapped


def test_cameras_that_never_see_the_same_place_make_one_model_in_metres():
    path, backward = orbit(30, 10, 3, degrees=120), pose_at([0.9, 0, -1.2], [0, 3, 0])
    views, photos = [collect(path, WALL, 0), collect(compose(backward, path), WALL, 1)], []
    for number, view in enumerate(views):
        sensor = Sensor(str(number), "rig", number, baseline_m=1.5)
        photos += [replace(p, name=f"{number}/{p.name}", slot=RigSlot(sensor, p.name)) for p in view.photos]
    scene = mapped(Collected(photos, [*views[0].features, *views[1].features])).scene
    assert [len(scene.images(model)) for model in scene.models] == [60]
    poses = scene.arrays.pose[:60]
    np.testing.assert_allclose(poses[30:], compose(backward, poses[:30]), atol=0.05)
    assert np.linalg.norm(scene.centre(29) - scene.centre(0)) == pytest.approx(
        np.linalg.norm(centres(path[29]) - centres(path[0])), rel=0.03
    )
