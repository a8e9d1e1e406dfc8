"""What the mapper does round each step, on scenes that are built by hand."""

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.transforms import stepped
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.graph import ids
from covimap.protocol.cameras import turn_pixels
from tests.nodes.sfm.geometry.truth import SIZE
from tests.nodes.sfm.mapping.sites import Site, options
from tests.scenes import check_invariants


@pytest.mark.parametrize(("remaining", "posed"), [(15, True), (14, False)])
def test_a_removal_takes_the_pose_of_an_image_that_too_few_points_then_hold(remaining, posed):
    mapper = Site.of_groups({(0, 1, 2): 100, (2, 3): 100, (0, 1, 3): remaining}).mapped()
    mapper.remove_image(2)
    check_invariants(mapper.scene)
    assert mapper.scene.pending == ({} if posed else {3: "few_points"})


def test_refining_takes_the_pose_of_an_image_that_too_few_points_hold():
    mapper = Site.of_groups({(0, 1, 2): 100, (1, 2, 3): 10}).mapped()
    mapper.settle()
    assert mapper.scene.pending == {3: "few_points"}


def test_a_late_pair_of_two_posed_images_gives_points():
    site = Site.of_groups({(0, 1, 2, 3): 100, (0, 3): 50})
    mapper = site.mapped(pairs=site.pairs(reach=1))
    mapper.advance()
    mapper.add_pairs([site.pair(3, 0)])
    mapper.scene.update_model(0, adjusted_at=4)
    mapper.advance()
    assert len(mapper.scene.observed(0)) == 150


def test_a_new_keyframe_is_adjusted_with_its_neighbours():
    site = Site.street(8)
    mapper = site.mapped(range(7))
    mapper.scene.update_model(0, adjusted_at=100)
    mapper.scene.set_poses(ids([6]), stepped(site.path[[6]], np.array([[0, 0, 0, 0.03, 0, 0]])))
    mapper.advance()
    assert site.error(mapper.scene) < 0.004


def test_a_redundant_image_is_posed_and_moves_nothing():
    site = Site.of_groups({tuple(range(5)): 150})
    mapper = site.mapped(range(4), keyframes={"min_keyframes": 0})
    mapper.scene.update_model(0, adjusted_at=100)
    mapper.advance()
    assert mapper.scene.arrays.keyframe[:5].tolist() == [True] * 4 + [False]
    assert mapper.scene.arrays.level[4] == 1
    np.testing.assert_array_equal(mapper.scene.arrays.pose[:4], site.path[:4])
    assert site.error(mapper.scene) < 0.01


def test_a_new_keyframe_can_make_a_neighbour_redundant():
    mapper = Site.of_groups({(0, 1, 2, 3): 150, (1, 3): 100}).mapped(range(3), keyframes={"min_keyframes": 0})
    mapper.advance()
    assert mapper.scene.arrays.keyframe[:4].tolist() == [True, True, False, True]


def test_an_image_that_only_the_refined_map_can_place_registers_in_the_same_pause():
    site = Site.of_groups({(0, 1, 2): 100, (0, 2, 3): 50})
    mapper = site.mapped(range(3), [*site.pairs(range(3), reach=1), site.pair(3, 2)])
    mapper.settle()
    mapper.scene.add_pair(*site.pair(2, 0))  # which only refining will triangulate
    mapper.scene.disturb(0)
    mapper.settle()
    assert site.error(mapper.scene) < 0.01


def test_a_pause_without_news_changes_nothing():
    mapper = Site.street(5).mapped()
    mapper.settle()
    mapper.scene.take_journal()
    mapper.settle()
    assert mapper.scene.settled == 5
    assert not any(map(len, mapper.scene.take_journal()))


def test_a_photo_that_was_taken_on_its_side_is_mapped_in_the_sensors_frame():
    site, mapper = Site.street(4), Mapper(options())
    for image in range(4):
        photo, keypoints = site.photo(image), site.keypoints(image)
        if image == 2:
            photo.width, photo.height, photo.turns = photo.height, photo.width, 1
            keypoints.xy = turn_pixels(keypoints.xy, *SIZE, 3)
        mapper.add_image(image, photo, keypoints)
    mapper.add_pairs(site.pairs())
    mapper.settle()
    assert site.error(mapper.scene) < 0.01
    assert len(mapper.scene.calibrations) == 1


def test_an_adjustment_in_the_background_is_taken_in_as_images_arrive():
    mapper = Site.street(5).mapped(range(4), adjustment={"background_from_images": 3})
    mapper.advance()
    assert mapper.background.busy
    mapper.advance()
    mapper.advance()
    assert not mapper.background.busy


def test_an_image_that_sees_too_little_of_each_of_two_models_registers_when_they_merge():
    left, right = (0, 1, 2), (3, 4, 5)
    site = Site.of_groups({left: 150, right: 150, left + right: 80, (0, 1, 6): 40, (4, 5, 6): 40})
    mapper = site.mapped(left, [*site.pairs(left), *site.pairs(right), site.pair(6, 0), site.pair(6, 5)])
    site.add_model(mapper, right)
    mapper.advance()
    assert 6 in mapper.scene.pending
    mapper.add_pairs([site.pair(3, 2)])
    mapper.advance()
    assert site.error(mapper.scene) < 0.02


def test_refining_says_which_poses_are_new_and_that_nothing_is_left_to_refine():
    mapper = Site.street(5).mapped(review={"enabled": False})
    refined = mapper.scene.changes.cursor("a test", Change.REFINED)
    mapper.settle()
    assert refined.take() == list(range(5))
    assert not mapper.scene.changes.cursor("refinement").images


def test_removed_images_leave_nothing_behind_of_their_failures():
    site = Site.of_groups({(0, 1, 2): 100, (1, 2, 3): 100, (4, 5): 100})
    for image in (3, 5):
        site.xy[image] = np.roll(site.xy[image], 1, axis=0)
    mapper = site.mapped(range(3))
    mapper.settle()
    mapper.add_pairs([site.pair(5, 4)])

    def remembered():
        changes = mapper.scene.changes
        return [kept for kept in (*changes.mark().values(), *(memo for memo, _ in changes._memos)) if kept]

    assert remembered()
    for image in range(6):
        mapper.remove_image(image)
    assert not remembered()
