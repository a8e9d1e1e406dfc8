import numpy as np
import pytest

from covimap.nodes.sfm.geometry.transforms import compose, invert
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import ids
from tests.nodes.sfm.geometry.truth import SIMILARITY
from tests.nodes.sfm.scene.operations import OPERATIONS, SITE, three_models
from tests.scenes import check_invariants


@pytest.fixture
def mapper():
    return three_models()


def worst_error(scene):
    return max(scene.errors(scene.observed(image)).max(initial=0) for image in scene.pairs)


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_keeps_the_invariants(mapper, name):
    OPERATIONS[name](mapper)
    check_invariants(mapper.scene)


def test_a_model_moves_with_its_points_and_without_the_others(mapper):
    scene = mapper.scene
    scene.move(scene.images(0), SIMILARITY)
    assert worst_error(scene) < 1
    np.testing.assert_allclose(scene.arrays.pose[:6], SIMILARITY.poses(SITE.path[:6]), atol=1e-9)
    assert scene.arrays.scale[[0, 5, 7, 11]].tolist() == [2.5, 2.5, 1, 1]


def test_joined_models_share_the_frame_of_the_one_that_is_kept(mapper):
    scene = mapper.scene
    scene.join_models(0, 1, SIMILARITY.inverse())
    assert scene.images(0).tolist() == [*range(6), *range(7, 11)]
    np.testing.assert_allclose(scene.arrays.pose[7:11], SITE.path[7:11], atol=1e-9)
    assert worst_error(scene) < 1


def test_a_split_gives_each_part_its_copy_of_a_common_point(mapper):
    scene = mapper.scene
    scene.merge_tracks(*scene.matches(2, 3))
    before = [len(scene.observed(image)) for image in (0, 5)]
    assert len(np.intersect1d(scene.points([0]), scene.points([5]))) > 50
    scene.split_model(ids([3, 4, 5]))
    assert not len(np.intersect1d(scene.points(range(3)), scene.points(range(3, 6))))
    assert [len(scene.observed(image)) for image in (0, 5)] == before
    assert worst_error(scene) < 2


def test_a_model_that_is_left_with_one_image_ends(mapper):
    lost = mapper.scene.changes.cursor("a test", Change.UNREGISTERED)
    mapper.scene.unregister(11)
    assert set(mapper.scene.models) == {0, 1}
    assert lost.take() == [11, 12]


def test_removals_free_their_room_and_leave_the_matches_of_the_rest(mapper):
    scene, features = mapper.scene, len(mapper.scene.arrays.xy)
    scene.loops += [(5, 0), (5, 2)]
    OPERATIONS["remove most images"](mapper)
    assert len(scene.arrays.xy) < features / 2
    assert scene.loops == [(5, 2)]
    assert worst_error(scene) < 1
    assert sorted(scene.pairs[5]) == [3, 4, 8, 9]
    for other in scene.pairs[5]:
        rows = np.column_stack(scene.matches(5, other)) - scene.arrays.first[[5, other]]
        np.testing.assert_array_equal(rows, SITE.pair(5, other)[2])


def test_the_slots_of_dropped_points_are_used_again(mapper):
    used = mapper.scene.arrays.slots[0]
    OPERATIONS["reuse slots"](mapper)
    assert len(mapper.scene.points([9, 10])) > 200
    assert mapper.scene.arrays.slots[0] == used


def test_covisible_keyframes_come_with_their_counts_and_the_most_first(mapper):
    scene = mapper.scene
    scene.merge_tracks(*scene.matches(2, 3))
    others, counts = scene.covisible(2)
    assert sorted(others) == [0, 3, 4, 5]
    assert counts.tolist() == [len(np.intersect1d(scene.points([2]), scene.points([other]))) for other in others]
    assert (np.diff(counts) <= 0).all()


@pytest.mark.parametrize(
    ("operation", "unrefined", "disturbed"),
    [
        (OPERATIONS["register"], {6}, False),
        (lambda m: m.scene.unregister(1), {0, 2}, False),
        (lambda m: m.scene.unregister(0), {1, 2}, True),
        (OPERATIONS["split a model"], set(), True),
        (OPERATIONS["join models"], set(), True),
    ],
    ids=["register", "unregister a redundant frame", "unregister a keyframe", "split", "join"],
)
def test_an_operation_says_what_needs_refining_and_whether_a_snapshot_is_still_good(
    mapper, operation, unrefined, disturbed
):
    scene = mapper.scene
    scene.update_model(0, refined=True)
    epoch = scene.models[0].epoch
    scene.changes.cursor("refinement").take()
    operation(mapper)
    assert scene.changes.cursor("refinement").images == unrefined
    assert (scene.models[0].epoch != epoch) == disturbed
    assert scene.models[0].refined == (not disturbed and 6 in scene.pending)


def test_one_image_that_is_split_off_is_no_model(mapper):
    mapper.scene.split_model(ids([5]))
    assert 5 in mapper.scene.pending


def test_the_images_of_one_frame_get_move_and_lose_their_poses_together(mapper):
    scene, cam_from_frame = mapper.scene, compose(SITE.path[14], invert(SITE.path[13]))
    scene.join_frame(14, 13, cam_from_frame)
    scene.register(14, 2, SITE.path[14])
    check_invariants(scene)
    np.testing.assert_allclose(scene.arrays.pose[13], SITE.path[13], atol=1e-9)
    scene.set_poses(13, SITE.path[3])
    np.testing.assert_allclose(scene.arrays.pose[14], compose(cam_from_frame, SITE.path[3]), atol=1e-9)
    scene.unregister(11)
    assert scene.images(2).tolist() == [12, 13, 14]
    scene.remove_image(12)
    assert 2 not in scene.models and {13, 14} <= scene.pending.keys(), "one frame is no model"
    scene.remove_image(13)
    assert scene.frame_images(14) == [14]
