from collections import Counter

import numpy as np
import pytest

from covimap.nodes.mapping.storage import Storage
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.scene.checkpoint import Checkpoint
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol import tables
from covimap.protocol.store import open_writer
from tests.nodes.sfm.mapping.sites import Site, options
from tests.nodes.sfm.scene.operations import ON_MODELS, OPERATIONS, SITE, three_models
from tests.scenes import check_invariants


@pytest.fixture
def txn(tmp_path):
    store = open_writer(tmp_path / "mapping")
    txn = store.write()
    yield txn
    txn.abort()
    store.close()


@pytest.fixture
def saved(txn):
    mapper = three_models()
    storage = Storage(mapper.scene, Counter())
    storage.save(txn)
    return mapper, storage


def load(txn):
    scene, anchored = Reconstruction(), Counter()
    storage = Storage(scene, anchored)
    placements = storage.load_cameras(txn)
    for image, placement in placements.items():
        scene.add_image(image, placement.camera, SITE.keypoints(image))
    storage.load_models(txn, placements)
    storage.load_observations(tables.OBSERVATIONS.by_id(txn))
    return scene, storage, anchored


def described(scene):
    a, cameras = scene.arrays, scene.calibrations
    found = {
        "models": {model: (state.adjusted_at, state.refined) for model, state in scene.models.items()},
        "others": (
            scene.pending,
            scene.loops,
            scene.next_model,
            scene.settled,
            {name: due for name, due in scene.changes.mark().items() if due},
        ),
        "cameras": [
            (c.group, c.source, c.prior_focal_px, c.alone, a.intrinsics[n].tolist()) for n, c in enumerate(cameras)
        ],
    }
    for image in scene.pairs:
        found[image] = [a.camera[image], a.model[image]]
        if image not in scene.pending:
            points = a.point[a.first[image] : a.end[image]]
            found[image] += [a.pose[image].tobytes(), a.keyframe[image], a.level[image], a.scale[image]]
            found[image] += [points.tobytes(), a.xyz[points[points >= 0]].tobytes()]
    return found


def check_stored(txn, scene):
    loaded, *_ = load(txn)
    check_invariants(loaded)
    assert described(loaded) == described(scene)
    assert tables.OBSERVATIONS.by_id(txn).keys() == scene.pairs.keys() - scene.pending.keys()
    counts = {model: (m.images, m.keyframes, m.points) for model, m in tables.MAPPER.get(txn).models.items()}
    assert counts == {
        model: (len(scene.images(model)), len(scene.keyframes(model)), len(scene.points(scene.images(model))))
        for model in scene.models
    }


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_journal_names_every_change(saved, txn, name):
    mapper, storage = saved
    OPERATIONS[name](mapper)
    storage.save(txn)
    check_stored(txn, mapper.scene)


@pytest.mark.parametrize("name", ["register", "start a model", "merge models", "split a model", "reuse slots"])
def test_the_journal_names_what_a_checkpoint_takes_back(saved, txn, name):
    mapper, storage = saved
    checkpoint = Checkpoint(mapper.scene, [0, 1])
    ON_MODELS[name](mapper)
    storage.save(txn)
    checkpoint.restore()
    storage.save(txn)
    check_stored(txn, mapper.scene)


def test_an_empty_store_loads_as_an_empty_map(txn):
    assert described(load(txn)[0]) == described(Reconstruction())


def test_a_loaded_map_goes_on_being_saved(saved, txn):
    scene, storage, _ = load(txn)
    assert scene.arrays.slots[1] > 0, "unused slots are offered again"
    scene.unregister(3)
    scene.split_model(np.array([9, 10]))
    storage.save(txn)
    check_stored(txn, scene)


@pytest.mark.parametrize("restarted", [False, True])
def test_only_what_changed_is_written(saved, txn, restarted):
    scene, storage = load(txn)[:2] if restarted else (saved[0].scene, saved[1])
    by_id = tables.PLACEMENTS, tables.OBSERVATIONS, tables.POINTS, tables.CALIBRATIONS
    for table in by_id:
        table.clear(txn)
    point = scene.points([12])[:1]
    scene.set_poses(4, SITE.path[5])
    scene.set_points(point, np.ones(3))
    storage.save(txn)
    assert [list(table.by_id(txn)) for table in by_id[:3]] == [[4], [], [point[0] // tables.POINTS_PER_BLOCK]]
    assert restarted or not tables.CALIBRATIONS.by_id(txn)


def test_a_point_is_stored_with_the_colour_of_its_features(saved, txn):
    a = saved[0].scene.arrays
    features = saved[0].scene.observed(8)
    colours = np.concatenate([block.colours for block in tables.POINTS.by_id(txn).values()])
    np.testing.assert_array_equal(colours[a.point[features]], a.colour[features])


def test_frames_count_in_the_model_of_their_anchor(saved, txn):
    _, storage, anchored = load(txn)
    for counts, sizes in (({2: 5, 8: 3}, [11, 7, 2]), ({8: 4}, [6, 8, 2])):
        anchored.clear()
        anchored.update(counts)
        storage.save(txn)
        assert [model.images for model in tables.MAPPER.get(txn).models.values()] == sizes
        assert load(txn)[2] == counts


def test_a_large_model_that_got_new_positions_before_a_restart_is_refined_after_it(txn):
    site, large = Site.street(60, step=2.5, per_metre=6), {"whole_up_to_keyframes": 20}
    mapper = site.mapped(adjustment=large)
    mapper.settle()
    mapper.world.reposition([30])
    Storage(mapper.scene, Counter()).save(txn)

    restarted = Mapper(options(adjustment=large))
    scene, storage = restarted.scene, Storage(restarted.scene, Counter())
    placements = storage.load_cameras(txn)
    for image, placement in placements.items():
        scene.add_image(image, placement.camera, site.keypoints(image))
    storage.load_models(txn, placements)
    storage.load_observations(tables.OBSERVATIONS.by_id(txn))
    for pair in site.pairs():
        scene.add_pair(*pair)
    before = scene.arrays.pose[:60].copy()
    restarted.settle()
    moved = np.flatnonzero((scene.arrays.pose[:60] != before).any(axis=(1, 2)))
    assert 30 in moved and len(moved) < 55
