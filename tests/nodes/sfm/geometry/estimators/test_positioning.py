import numpy as np
import pytest

from covimap.nodes.sfm.geometry.estimators.positioning import position
from covimap.nodes.sfm.geometry.transforms import unit
from covimap.tools.evaluation import position_rmse


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 0, 1)], ids=["sideways", "forwards"])
def test_uneven_steps_along_a_straight_line_are_found_despite_false_rays(direction):
    """The directions between such cameras say nothing of the steps."""
    random = np.random.default_rng(0)
    places = np.outer(np.cumsum(random.uniform(0.2, 1.5, 20)), direction)
    first = random.integers(0, 17, 600)
    xyz = places[first + 3] + random.uniform((-6, -4, 4), (6, 4, 15), (600, 3))
    image = (first[:, None] + np.arange(4)).ravel()
    rays = unit(unit(np.repeat(xyz, 4, axis=0) - places[image]) + random.normal(0, 1e-3, (2400, 3)))
    rays[::31] = unit(rays[::31] + random.normal(0, 0.3, rays[::31].shape))
    found = position(20, 4 * np.arange(601), image.astype(np.int32), rays)
    assert position_rmse(found, places) < 0.02 * np.ptp(places)
    assert (found[-1] - found[0]) @ direction > 0
