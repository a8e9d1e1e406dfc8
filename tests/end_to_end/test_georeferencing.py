import shutil

import numpy as np
import pytest

from covimap.protocol.client import Client
from covimap.protocol.world import from_enu, to_enu
from covimap.tools.synthetic.receivers import ENU_FROM_PATH, ORIGIN, true_enu
from tests.release.surface import assert_kept, json_lines
from tests.support import covimap, covimap_json, lean_launch


def test_positions_place_an_existing_map_and_what_is_located_in_it(photos, mapped, tmp_path):
    folder, names = shutil.copytree(mapped, tmp_path / "town.map"), list(photos.truth)
    before = np.array([image.centre for image in Client(folder).models()[0].images])
    truth = true_enu(np.array(list(photos.truth.values())))
    places = from_enu(truth, ORIGIN)
    places[3, :2] = 48.858, 2.294
    rows = (f"{name},{at[0]:.9f},{at[1]:.9f},{at[2]:.3f},0.02\n" for name, at in zip(names[:-1], places, strict=False))
    (tmp_path / "places.csv").write_text("name,latitude,longitude,altitude,accuracy\n" + "".join(rows))
    more = "--positions", tmp_path / "places.csv", "--launch", lean_launch(tmp_path)
    status = covimap_json("run", photos.path, "--map", folder, *more)

    place, model = status["model_sizes"][0]["place"], Client(folder).models()[0]
    assert_kept("placed status", json_lines(status["model_sizes"][0]))
    assert (place["positions"], place["false_images"]) == (10, [names[3]])
    middle = to_enu(np.array([place["latitude"], place["longitude"], place["height_m"]]), ORIGIN)
    np.testing.assert_allclose(middle, truth.mean(axis=0), atol=0.05)
    moved = np.array([image.centre for image in model.images]) - before
    assert np.abs(moved).max() * place["metres_per_unit"] < 0.1
    assert f"1 position left out as false: {names[3]}" in covimap("status", "--map", folder).stdout

    done = covimap_json("locate", photos.path / names[-1], "--map", folder)["images"][0]
    assert_kept("placed locate", json_lines(done))
    found = to_enu(np.array([done["latitude"], done["longitude"], done["height_m"]]), ORIGIN)
    np.testing.assert_allclose(found, truth[-1], atol=0.1)
    east, north, _ = ENU_FROM_PATH @ photos.truth[names[-1]][2, :3]
    assert done["heading_deg"] == pytest.approx(np.degrees(np.arctan2(east, north)) % 360, abs=1)
