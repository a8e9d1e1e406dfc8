"""A pause costs what has changed."""

import pytest

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.mapping.adjustment import refinement
from covimap.nodes.sfm.mapping.calibration.free_parameters import leading_groups
from covimap.nodes.sfm.mapping.registration import initialisation, next_image
from covimap.nodes.sfm.mapping.repair import merging, reestimation
from tests.nodes.sfm.mapping.sites import Site


@pytest.fixture
def calls(monkeypatch):
    def record(module, name):
        made, real = [], getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, **named: made.append(given) or real(*given, **named))
        return made

    return record


def test_what_failed_elsewhere_is_not_tried_again(calls):
    """Image 3 has too few points in the first model, and image 7 comes late to the second."""
    site = Site.of_groups({(0, 1, 2): 200, (0, 1, 2, 3): 10, (4, 5, 6, 7): 200})
    mapper = site.mapped(range(3), site.pairs(range(7)))
    mapper.settle()
    assert mapper.scene.pending.keys() == {3, 7}
    looked_at = calls(next_image, "find_correspondences")
    mapper.add_pairs([site.pair(7, 6), site.pair(7, 5)])
    mapper.settle()
    assert {image for _, image in looked_at} == {7} and 7 not in mapper.scene.pending


def test_a_candidate_that_waits_is_not_counted_again_after_each_registration(calls):
    site = Site.of_groups({(0, 1, 2, image): 100 - image for image in range(3, 9)}, step=0.3)
    mapper, looked_at = site.mapped(range(3), site.pairs(reach=8)), calls(next_image, "find_correspondences")
    mapper.advance()
    assert not mapper.scene.pending and len(looked_at) <= 2 * 6


def test_a_pair_that_failed_is_not_searched_again_for_each_new_model(calls):
    site = Site.of_groups({(0, 1): 400, (2, 3, 4): 200, (5, 6, 7): 190, (8, 9, 10): 180})
    mapper, searched = site.mapper(), calls(initialisation, "_third_images")
    mapper.advance()
    assert len(mapper.scene.models) == 3 and [given[1:] for given in searched].count((0, 1)) == 1


def test_a_start_that_failed_is_tried_again_once_its_camera_has_changed(calls):
    site = Site.of_groups({(0, 1): 100}, step=0.2)
    mapper = site.mapper()
    mapper.initialiser._shows_depth[1] = {0: True}
    tried = calls(initialisation, "start_model")
    for _ in range(2):
        mapper.settle()
    assert len(tried) == 1 and not mapper.scene.models
    scene, known = mapper.scene, mapper.scene.intrinsics(0)
    scene.set_camera(0, scene.calibration(0), with_focal(known, 0.9 * known[FOCAL]))
    mapper.settle()
    assert len(tried) == 2


def test_a_model_whose_camera_has_not_moved_is_not_even_measured(calls):
    site = Site.of_groups({(0, 1, 2, 3): 200, (4, 5, 6): 200})
    site.declared = {"device": "phone", "focal_px": 800.0}
    mapper = site.mapped(range(4))
    site.add_model(mapper, range(4, 7))
    mapper.settle()
    measured = calls(refinement, "median_error")
    mapper._refinement._disturb_followers(0)
    assert [images.tolist() for _, images in measured] == [[0, 1, 2, 3]]


def test_one_more_photo_does_not_test_the_cameras_of_a_small_model_again(calls):
    site = Site.street(21)
    site.declared = {"device": "phone", "focal_px": 800.0}
    mapper = site.mapper([])
    mapper.scene.remove_image(20)
    mapper.add_pairs(site.pairs(range(20)))
    mapper.settle()
    chosen = calls(reestimation, "choose")
    mapper.add_image(20, site.photo(20), site.keypoints(20))
    mapper.add_pairs([site.pair(20, 19), site.pair(20, 18)])
    mapper.settle()
    assert not mapper.scene.pending and not chosen


def test_a_pair_that_cannot_join_two_models_is_checked_again_only_after_a_change_beside_it(calls):
    site = Site.of_groups({(0, 1, 2, 6): 200, (3, 4, 5): 200, (2, 3): 20})
    mapper = site.mapped(range(3), site.pairs(range(6)))
    site.add_model(mapper, range(3, 6))
    mapper.add_pairs([site.pair(3, 2)])
    for _ in range(2):
        mapper.settle()
    checked = calls(merging, "find_constraint")
    mapper.settle()
    assert len(mapper.scene.models) == 2 and not checked
    mapper.add_pairs([site.pair(6, 2), site.pair(6, 1)])
    for _ in range(2):
        mapper.settle()
    assert checked


def test_of_equal_models_with_one_camera_only_the_oldest_calibrates_it():
    groups = [tuple(range(first, first + 4)) for first in (0, 4, 8)]
    site = Site.of_groups(dict.fromkeys(groups, 200))
    site.declared = {"device": "phone", "focal_px": 800.0}
    mapper = site.mapper()
    models = [site.add_model(mapper, group) for group in groups]
    assert [leading_groups(mapper.scene, mapper.scene.images(model)) for model in models] == [{0}, set(), set()]
    mapper.settle()
    assert all(state.refined for state in mapper.scene.models.values())
