import numpy as np
import pytest

from covimap.nodes.sfm.mapping.registration import initialisation
from covimap.nodes.sfm.mapping.registration.initialisation import start_model
from covimap.nodes.sfm.mapping.registration.two_view import relative_poses
from tests.nodes.sfm.geometry.truth import cloud, plane, pose_at
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants


@pytest.mark.parametrize(
    ("groups", "step", "at_once", "at_a_pause"),
    [
        ({(0, 1, 2): 200}, 1.2, True, True),
        ({(0, 1): 200}, 1.2, False, True),
        ({(0, 1): 200, (0, 1, 2): 20}, 1.2, False, True),
        ({(0, 1, 2): 140}, 1.2, False, True),
        ({(0, 1, 2): 200}, 0.25, False, True),
        ({(0, 1, 2): 200}, 0.1, False, False),
        ({(0, 1, 2): 45}, 1.2, False, False),
    ],
    ids=["sure", "no third image", "a weak third image", "few points", "narrow", "too narrow", "too few points"],
)
def test_only_a_wide_pair_that_a_third_image_confirms_starts_before_a_pause(groups, step, at_once, at_a_pause):
    site = Site.of_groups(groups, step, [pose_at([step * n, 0, 0]) for n in range(max(map(max, groups)) + 1)])
    mapper = site.mapper()
    mapper.advance()
    assert bool(mapper.scene.models) == at_once
    check_invariants(mapper.scene)
    assert not at_once or sorted(mapper.scene.arrays.level[:3]) == [0, 0, 1]
    mapper.grow(sure=False)
    assert site.error(mapper.scene) < 0.02 if at_a_pause else not mapper.scene.models


@pytest.mark.parametrize(("image", "wrong", "starts"), [(1, 40, True), (1, 70, False), (2, 200, False)])
def test_false_matches_of_the_pair_or_of_the_third_image_do_not_make_a_start_sure(image, wrong, starts):
    site = Site.of_groups({(0, 1, 2): 200}, step=1.2)
    site.xy[image][:wrong] = np.roll(site.xy[image][:wrong], 1, axis=0)
    mapper = site.mapper()
    assert start_model(mapper.scene, 0, 1, mapper.options, sure=True) == ("" if starts else "weak_pair")
    assert bool(mapper.scene.models) == starts


@pytest.mark.parametrize("order", [1, -1])
def test_a_third_image_chooses_between_the_two_poses_of_a_plane(order, monkeypatch):
    """Both fit every match, so which comes first is luck. Here the false one has too little parallax."""
    path = [pose_at([0, 0, 0]), pose_at([1.2, 0, 0.9], [0, 0.1, 0]), pose_at([-0.5, 1.3, 0.2])]
    site = Site.of_groups({(0, 1, 2): 300}, path=path, xyz=plane(300))
    mapper = site.mapper()
    poses = relative_poses(mapper.scene, 0, 1, 0)
    assert sorted(pose.angles_deg.max() > 4 for pose in poses) == [False, True]
    monkeypatch.setattr(initialisation, "relative_poses", lambda *_: poses[::order])
    assert not start_model(mapper.scene, 0, 1, mapper.options, sure=True)
    assert site.error(mapper.scene) < 0.01


def test_the_parallax_of_a_planes_false_pose_does_not_count():
    path, rays = [pose_at([0, 0, 0]), pose_at([0, 0, 1.5]), pose_at([-0.5, 1.3, 0.2])], cloud(300)
    mapper = Site.of_groups({(0, 1, 2): 300}, path=path, xyz=rays * 9 / (rays @ [[0.8], [0], [0.6]])).mapper()
    assert sorted(np.median(pose.angles_deg) > 4 for pose in relative_poses(mapper.scene, 0, 1, 0)) == [False, True]
    assert start_model(mapper.scene, 0, 1, mapper.options, sure=True) == "no_parallax"
    assert not mapper.scene.models


def test_among_close_views_a_model_starts_from_a_weak_but_wide_pair():
    """Each view's four strongest partners stand at its own place."""
    path = [pose_at([1.5 * (n >= 5), 0, 0], [0, 0.01 * n, 0]) for n in range(10)]
    site = Site.of_groups({tuple(range(10)): 200, tuple(range(5)): 50, tuple(range(5, 10)): 50}, path=path)
    mapper = site.mapper(site.pairs(reach=9))
    mapper.advance()
    assert site.error(mapper.scene) < 0.02


def test_a_pair_that_failed_is_tried_again_only_with_another_third_image(monkeypatch):
    site, tried = Site.of_groups({(0, 1, 2): 20, (0, 1, 3): 100, (0, 1): 100}, step=1.2), []

    def noting(scene, *pair, **others):
        tried.append(pair[:2])
        return start_model(scene, *pair, **others)

    monkeypatch.setattr(initialisation, "start_model", noting)
    mapper = site.mapper(site.pairs(range(3)))
    for _ in range(2):
        mapper.initialiser.candidates.add([0, 1])
        mapper.advance()
    assert tried == [(0, 1)]
    mapper.add_pairs([site.pair(3, 1)])
    mapper.advance()
    assert set(mapper.scene.pending) == {2}


def test_each_image_that_is_left_out_has_its_reason():
    site = Site.of_groups({(0, 1): 200, (2, 3): 70, (4,): 100, (5,): 20, (6, 7): 30, (6,): 50, (7,): 50})
    site.misplace(1, range(200), site.path[0])
    site.xy[3][:30] = np.roll(site.xy[3][:30], 1, axis=0)
    mapper = site.mapper()
    mapper.settle()
    reasons = ["no_parallax"] * 2 + ["weak_pair"] * 2 + ["no_matches", "few_features"] + ["weak_pair"] * 2
    assert [mapper.scene.pending[image] for image in range(8)] == reasons
