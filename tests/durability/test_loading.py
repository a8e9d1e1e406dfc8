"""The mapper holds in memory, and works on, only the connected components that input has touched."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from covimap.nodes.stored.reader import read_points
from covimap.protocol import tables
from covimap.tools.bench.replay import Collected, match_all
from covimap.tools.synthetic.paths import street
from tests.durability.mapping_bench import mapping_bench
from tests.scenes import WALL, collect, launch

FIRST, SECOND, LONE, LATE = list(range(5)), list(range(6, 11)), 12, 5  # views; the late one is of the first scene


@pytest.fixture(scope="module")
def matched():
    conditions = replace(WALL, landmarks_in_view=400)
    scenes = [collect(street(count, 2.0), conditions, seed) for seed, count in enumerate((6, 6, 1))]
    photos = [msgspec.structs.replace(scenes[0].photos[0], name=f"{view}.jpg") for view in range(13)]
    images = Collected(photos, [features for scene in scenes for features in scene.features])
    return images, match_all(images, launch()).pairs


@pytest.fixture
def bench(matched):
    """Images 0 to 4 are one model, 5 to 9 another, and 10 matches nothing."""
    with mapping_bench(*matched) as bench:
        for view in (*FIRST, *SECOND, LONE):
            bench.add(view)
        bench.settle()
        assert [len(bench.mapping._scene.images(model)) for model in bench.mapping._scene.models] == [5, 5]
        yield bench


def loaded(bench):
    return sorted(bench.mapping._scene.pairs.keys() - bench.mapping._scene.unloaded)


def stored_of(bench, images):
    with bench.mapping.store.read() as txn:
        xyz, colours = read_points(txn)
        points = np.concatenate([tables.OBSERVATIONS.get(txn, image).points for image in images])
        placements, state = [tables.PLACEMENTS.get(txn, image) for image in images], tables.MAPPER.get(txn)
    return placements, xyz[points].tobytes(), colours[points].tobytes(), state.models[placements[0].model]


def test_a_photo_without_a_pair_takes_no_memory_for_its_features(bench, matched):
    assert loaded(bench) == list(range(10))
    counts = [len(matched[0].features[view].descriptors) for view in (*FIRST, *SECOND)]
    assert bench.mapping._scene._features == sum(counts)


@pytest.mark.parametrize("event", ["restart", "unload"])
def test_a_new_photo_loads_its_own_scene_and_leaves_the_other_as_it_is_stored(bench, event):
    before = stored_of(bench, range(5, 10))
    getattr(bench, event)()
    bench.settle()
    assert loaded(bench) == []
    bench.add(LATE)
    bench.settle()
    assert loaded(bench) == [0, 1, 2, 3, 4, 11]
    assert bench.mapping._scene.model_of(11) == bench.mapping._scene.model_of(0) >= 0
    assert stored_of(bench, range(5, 10)) == before


@pytest.mark.parametrize("event", ["restart", "unload"])
def test_withheld_pairs_outlast_being_unloaded(bench, event):
    bench.mapping._scene.withhold_pair(6, 5)
    bench.settle()
    getattr(bench, event)()
    bench.settle()
    with bench.mapping.store.read() as txn:
        assert tables.MAPPER.get(txn).withheld == [(6, 5)]
    bench.mapping._scene.require([9])
    assert bench.mapping._scene.withheld_pairs() == {(6, 5)} and 5 not in bench.mapping._scene.pairs[6]


def test_a_photo_is_removed_from_a_scene_that_is_not_loaded(bench):
    bench.restart()
    bench.remove(SECOND[2])
    bench.settle()
    assert loaded(bench) == [5, 6, 8, 9]
    assert bench.mapping._scene.images(bench.mapping._scene.model_of(5)).tolist() == [5, 6, 8, 9]


def test_recent_input_keeps_its_scene_loaded(bench, monkeypatch):
    monkeypatch.setattr("covimap.nodes.mapping.loading._KEPT_FEATURES", 0)
    bench.mapping._loader._recent.clear()
    bench.add(LATE)
    bench.settle()
    assert loaded(bench) == [0, 1, 2, 3, 4, 11]
