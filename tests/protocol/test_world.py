import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covimap.nodes.stored.status.advice import model_advice
from covimap.protocol import tables
from covimap.protocol.world import Georeference


def world_at(latitude, longitude):
    centre = latitude, longitude, 0.0
    return Georeference(centre, (2 * np.eye(3, 4)).tolist(), centre=centre, extent_m=50.0)


@pytest.mark.parametrize("pitch", [0, -45, -90, 60])
def test_a_heading_is_that_of_the_view_or_of_a_nadir_pictures_top(pitch):
    rotation = Rotation.from_euler("ZX", [-120, pitch - 90], degrees=True).as_matrix().T
    assert world_at(0, 0).heading_deg(np.column_stack([rotation, np.ones(3)])) == pytest.approx(120)


@pytest.mark.parametrize(("longitude", "cause"), [(-179.9999, "carry the scale"), (179.9, "different places")])
def test_status_says_when_positions_keep_two_models_apart(longitude, cause):
    models = {
        0: tables.ModelSummary(9, 9, 99, 9, True, world=world_at(60, 179.9999)),
        1: tables.ModelSummary(6, 6, 66, 6, True, 0, world_at(60, longitude)),
    }
    assert cause in model_advice(models, 1, learned=False)
