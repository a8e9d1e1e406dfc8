from copy import deepcopy

import numpy as np
import pytest

from covimap.nodes.sfm.scene.arrays import BY_CAMERA, BY_EDGE, INPUT, STARTING_AT_NONE
from covimap.nodes.sfm.scene.checkpoint import Checkpoint, duplicate
from tests.nodes.sfm.scene.operations import ON_MODELS, SITE, three_models
from tests.scenes import check_invariants


def state(scene):
    """Every field and every array but the journal, without the rows that nothing reads."""
    a = scene.arrays
    arrays = {name: values.copy() for name, values in a._asdict().items() if name != "journal"}
    arrays["xyz"][a.length == 0] = arrays["spare"][a.slots[1] :] = 0
    for name in BY_CAMERA:
        arrays[name][len(scene.calibrations) :] = 0
    for name, values in arrays.items():
        used = (values != (-1 if name in STARTING_AT_NONE else 0)).reshape(len(values), -1).any(axis=1)
        arrays[name] = values[: np.flatnonzero(used).max(initial=-1) + 1].tobytes()
    members = {model: images.tolist() for model, images in scene._members.items()}
    return deepcopy(vars(scene) | {"arrays": None, "changes": scene.changes.mark(), "_members": members}) | arrays


def changed(before, scene):
    return {name for name, value in state(scene).items() if value != before[name]}


@pytest.mark.parametrize("name", ON_MODELS)
def test_restoring_gives_back_every_field_and_can_be_repeated(name):
    mapper = three_models()
    before, checkpoint = state(mapper.scene), Checkpoint(mapper.scene, [0, 1])
    for _ in range(2):
        ON_MODELS[name](mapper)
        assert changed(before, mapper.scene)
        checkpoint.restore()
        assert not changed(before, mapper.scene)
    check_invariants(mapper.scene)


@pytest.mark.parametrize("name", ON_MODELS)
def test_a_duplicate_is_equal_and_does_not_change_with_its_original(name):
    mapper = three_models()
    before, twin = state(mapper.scene), duplicate(mapper.scene)
    ON_MODELS[name](mapper)
    assert changed(before, twin) == {"changes"}, "it has no cursors"


def test_a_new_model_is_taken_back_without_naming_any():
    mapper = three_models()
    before, checkpoint = state(mapper.scene), Checkpoint(mapper.scene)
    ON_MODELS["start a model"](mapper)
    assert len(mapper.scene.models) == 4
    checkpoint.restore()
    assert not changed(before, mapper.scene)


def test_pairs_that_were_withheld_or_restored_are_taken_back():
    scene = three_models().scene
    scene.withhold_pair(4, 3)
    matches, checkpoint = np.array(scene.matches(3, 2)), Checkpoint(scene)
    scene.withhold_pair(3, 2)
    scene.restore_pair(4, 3)
    checkpoint.restore()
    scene.add_pair(*SITE.pair(6, 2))  # it must not take the edges of the pair that came back
    assert {image: list(others) for image, others in scene.withheld.items()} == {3: [4], 4: [3]}
    np.testing.assert_array_equal(scene.matches(3, 2), matches)


def test_the_operations_reach_every_field_that_input_does_not_set():
    """A new field needs an operation that changes it, or the tests above would say nothing of it."""
    mapper, reached = three_models(), set()
    before, checkpoint = state(mapper.scene), Checkpoint(mapper.scene, [0, 1])
    for operation in ON_MODELS.values():
        operation(mapper)
        reached |= changed(before, mapper.scene)
        checkpoint.restore()
    by_input = {*INPUT, *BY_EDGE, "first", "end", "tracked", "pairs", "_features", "_edges", "_unused"}
    by_input |= {"settled", "frame", "cam_from_frame", "_shared_frames", "withheld", "added", "moving", "rectified_for"}
    assert before.keys() - reached == {"arrays", "unloaded", "loader", "_size_shares", *by_input}
