"""On a real walk along a street, which says little of the lens, further terms gain a little and turn every camera."""

import pytest

from covimap.launch.schema import Launch
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.replay import map_all, match_all


@pytest.fixture(scope="module")
def lund(data):
    return DataSet(data / "lund").described()


@pytest.mark.parametrize(
    "rows", [range(4, 12), range(6)], ids=["the term would move the cameras far", "its gain is within chance"]
)
def test_the_camera_stays_simple(lund, rows):
    images = lund.reordered(rows)
    scene = map_all(images, match_all(images, Launch()), Launch().mapping).scene
    assert not scene.pending
    assert {calibration.extras for calibration in scene.calibrations} == {()}
