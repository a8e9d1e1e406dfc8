import pytest

from covimap.nodes.sfm.mapping.keyframes import assign_levels, demote_if_redundant, promote_uncovered
from covimap.nodes.sfm.scene.graph import ids
from tests.nodes.sfm.mapping.sites import Site, options

ALL = 0, 1, 2, 3, 4
OPTIONS = options(keyframes={"min_keyframes": 0}).keyframes


def scene_of(groups, **others):
    return Site.of_groups(groups).mapped(**others).scene


@pytest.mark.parametrize(("early_points", "level"), [(49, 3), (50, 1)])
def test_a_frames_level_is_one_above_that_of_enough_of_its_points(early_points, level):
    scene = scene_of({(0, 1, 2): 60, (1, 2, 3): 60, (2, 3, 4): 60, (0, 1, 4): early_points})
    assert scene.arrays.level[:5].tolist() == [0, 0, 1, 2, level]


def test_images_that_join_a_model_are_ranked_outwards_from_the_link():
    scene = scene_of({(0, 1, 4): 60, (1, 3, 4): 60, (2, 3, 4): 60, (1, 2, 3): 60})
    scene.set_levels(ids([2, 3, 4]), 0)
    assign_levels(scene, ids([2, 3, 4]), [4], OPTIONS)
    assert scene.arrays.level[:5].tolist() == [0, 0, 3, 2, 1]


@pytest.mark.parametrize(
    ("groups", "redundant"),
    [
        ({ALL: 100}, True),
        ({ALL: 99}, False),
        ({ALL: 150, (2, 3, 4): 50}, True),
        ({ALL: 150, (2, 3, 4): 51}, False),
    ],
)
def test_a_frame_is_redundant_if_three_keyframes_cover_enough_of_its_points(groups, redundant):
    scene = scene_of(groups)
    assert demote_if_redundant(scene, 4, OPTIONS) == redundant
    assert scene.arrays.keyframe[4] != redundant


@pytest.mark.parametrize(("tracked", "redundant"), [(0, False), (200, True)])
def test_tracked_points_that_nothing_covers_do_not_keep_a_frame_of_a_second_visit(tracked, redundant):
    scene = scene_of({ALL: 150, (3, 4): 200}, tracked={3: tracked, 4: tracked})
    assert demote_if_redundant(scene, 4, OPTIONS) == redundant


def test_frames_of_level_0_and_the_ends_of_a_loop_stay_keyframes():
    scene = scene_of({ALL: 150})
    scene.set_levels(ids([2, 4]), 0)
    assert not demote_if_redundant(scene, 4, OPTIONS)
    scene.set_levels(ids([2, 4]), 1)
    scene.loops.append((4, 2))
    assert [demote_if_redundant(scene, image, OPTIONS) for image in (2, 4, 3)] == [False, False, True]


@pytest.mark.parametrize("limits", [{"min_keyframes": 5}, {"min_keyframes": 0, "enabled": False}])
def test_the_options_keep_keyframes(limits):
    assert not demote_if_redundant(scene_of({ALL: 150}), 4, options(keyframes=limits).keyframes)


@pytest.mark.parametrize(
    ("seeing", "redundant"),
    [((3, 4, 5), False), ((3, 4, 5, 6), False), ((2, 3, 4, 5), True)],
    ids=["would lose its points", "would rise", "has others"],
)
def test_a_frame_stays_if_the_level_of_another_depends_on_it(seeing, redundant):
    scene = scene_of({ALL: 300, seeing: 60})
    assert demote_if_redundant(scene, 4, OPTIONS) == redundant


@pytest.mark.parametrize(
    ("groups", "promoted"),
    [
        ({ALL: 50, (2, 3, 4): 100}, False),
        ({ALL: 49, (2, 3, 4): 100}, True),
        ({ALL: 60, (2, 3, 4): 200}, True),
    ],
)
def test_a_frame_is_promoted_once_keyframes_hold_too_few_of_its_points(groups, promoted):
    scene = scene_of(groups)
    scene.set_keyframes([3, 4], False)
    promote_uncovered(scene, [4], OPTIONS)
    assert scene.arrays.keyframe[4] == promoted


def test_switching_keyframes_off_promotes_the_frames_of_an_earlier_run():
    scene = scene_of({ALL: 150})
    scene.set_keyframes([4], False)
    promote_uncovered(scene, [4], options(keyframes={"enabled": False}).keyframes)
    assert scene.arrays.keyframe[4]
