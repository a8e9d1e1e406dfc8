"""On a real walk along a street, which says little of the lens, further terms gain a little and turn every camera."""

import pytest

from covimap.launch.schema import Launch
from covimap.nodes.sfm.mapping.calibration import selection
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.replay import map_all, match_all


@pytest.fixture(scope="module")
def lund(data):
    return DataSet(data / "lund").described()


@pytest.mark.parametrize(
    "rows",
    [range(4, 12), range(6), range(5), range(1, 7)],
    ids=["a term would move the cameras far", *(f"the focal length would slide {n}" for n in range(3))],
)
def test_the_camera_stays_simple(lund, rows):
    images = lund.reordered(rows)
    scene = map_all(images, match_all(images, Launch()), Launch().mapping).scene
    assert not scene.pending
    assert {calibration.extras for calibration in scene.calibrations} == {()}


def test_a_gain_within_chance_frees_nothing_even_at_no_price(lund, monkeypatch):
    for price in ("_SHARED_PRICE", "_PRICE_PER_UNKNOWN", "_SHAPE_PRICE"):
        monkeypatch.setattr(selection, price, 0.0)
    images = lund.reordered(range(4))
    scene = map_all(images, match_all(images, Launch()), Launch().mapping).scene
    assert not any("aspect" in calibration.extras for calibration in scene.calibrations)
