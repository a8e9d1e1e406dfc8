from dataclasses import replace

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.repair.constraint import Sim3Constraint, estimate_constraint
from covimap.nodes.sfm.mapping.repair.false_pairs import propose_cut
from covimap.nodes.sfm.mapping.repair.merging import merge_models
from tests.nodes.sfm.geometry.truth import SIMILARITY, pose_at
from tests.nodes.sfm.mapping.sites import Site
from tests.scenes import check_invariants

LEFT, RIGHT = (0, 1, 2), (3, 4, 5)


def two_models(site):
    mapper = site.mapped(LEFT, [*site.pairs(LEFT), *site.pairs(RIGHT)])
    site.add_model(mapper, RIGHT, SIMILARITY)
    mapper.settle()
    return mapper


@pytest.mark.parametrize(("matches", "at_once", "at_a_pause"), [(80, 1, 1), (30, 2, 1), (12, 2, 2)])
def test_models_merge_through_a_strong_link_at_once_and_through_a_weak_one_at_a_pause(matches, at_once, at_a_pause):
    site = Site.of_groups({LEFT: 150, RIGHT: 150, LEFT + RIGHT: matches})
    mapper = two_models(site)
    mapper.add_pairs([site.pair(3, 2)])
    mapper.advance()
    assert len(mapper.scene.models) == at_once
    mapper.settle()
    assert len(mapper.scene.models) == at_a_pause == 2 - mapper.events["merges"]
    assert at_a_pause == 2 or site.error(mapper.scene) < 0.01


@pytest.mark.parametrize(("wrong", "at_a_pause"), [(50, 1), (100, 2)])
def test_it_is_a_links_inliers_that_count_and_not_its_matches(wrong, at_a_pause):
    site = Site.of_groups({LEFT: 150, RIGHT: 150, LEFT + RIGHT: 100})
    mapper, (*_, rows) = two_models(site), site.pair(3, 2)
    rows[:wrong, 0] = np.roll(rows[:wrong, 0], 1)
    mapper.add_pairs([(3, 2, rows)])
    mapper.advance()
    assert len(mapper.scene.models) == 2
    mapper.settle()
    assert len(mapper.scene.models) == at_a_pause


@pytest.mark.parametrize("pair", [(3, 2), (2, 3)])
def test_a_merge_keeps_the_earlier_frame_joins_tracks_and_ranks_the_newcomers(pair):
    site = Site.of_groups({LEFT: 150, RIGHT: 150, LEFT + RIGHT: 80})
    mapper = two_models(site)
    scene = mapper.scene
    scene.set_keyframes([2], False)
    mapper.add_pairs([site.pair(*pair)])
    mapper.advance()
    check_invariants(scene)
    np.testing.assert_allclose(centres(scene.arrays.pose[:6]), centres(site.path), atol=0.05)
    assert len(np.intersect1d(scene.points([0]), scene.points([5]))) == 80
    assert scene.arrays.keyframe[2]
    assert scene.arrays.level[:6].tolist() == [0, 0, 1, 1, 1, 1]


@pytest.mark.parametrize(("true_matches", "mended"), [(120, True), (88, False)])
def test_a_false_pair_is_cut_when_a_clearly_stronger_one_contradicts_it(true_matches, mended):
    site = Site.of_groups({(0, 1, 4, 5): 80, LEFT: 150, RIGHT: 150, (1, 2, 3, 4): true_matches})
    for image in (4, 5):  # they see a twin of the first 80 landmarks
        site.misplace(image, range(80), pose_at(centres(site.path[image]) + np.array([0, 1.5, 0])))
    mapper = two_models(site)
    mapper.add_pairs([site.pair(5, 0)])
    mapper.settle()
    assert site.error(mapper.scene) > 0.2
    mapper.add_pairs([site.pair(3, 2)])
    mapper.settle()
    check_invariants(mapper.scene)
    assert (site.error(mapper.scene) < 0.01) == mended
    assert mapper.events["merges"] == 1


def test_a_merge_adjusts_the_joint_and_triangulates_across_it():
    """No point lies on both sides, so the link's scale is rough."""
    site = Site.of_groups({LEFT: 100, RIGHT: 100, (*LEFT, 3): 80, (2, *RIGHT): 80, (2, 3): 40})
    mapper = two_models(site)
    mapper.scene.add_pair(*site.pair(3, 2))
    link = estimate_constraint(mapper.scene, [(3, 2)], mapper.options)
    pose = mapper.scene.arrays.pose[3]
    rough = Similarity.between(pose, link.far_from_near.poses(pose), 1.02 * link.far_from_near.scale)
    merge_models(replace(link, far_from_near=rough), mapper)
    assert site.error(mapper.scene) < 0.004
    assert len(mapper.scene.observed(3)) == 300


@pytest.mark.parametrize(
    ("ties", "scale", "turn", "offset", "cut"),
    [
        (20, 1.5, 0, 0, True),
        (40, 1.5, 0, 0, False),
        (20, 1.02, 0, 0, False),
        (20, 1.5, 0.1, 0, False),
        (20, 1.5, 0, 4, False),
    ],
    ids=["hinge", "well tied", "same scale", "turned", "about no image"],
)
def test_strong_pairs_are_cut_only_at_an_image_about_which_the_link_changes_the_scale(ties, scale, turn, offset, cut):
    site = Site.of_groups({(0, 1, 2, 3): 150, (3, 4, 5, 6): 150, (1, 3, 5): ties, (2, 4): 40})
    mapper = site.mapped(pairs=[pair for pair in site.pairs() if pair[:2] != (4, 2)])
    scene, centre = mapper.scene, centres(site.path[3]) + np.array([0, offset, 0])
    scene.add_pair(*site.pair(4, 2))
    stretch = Similarity.between(pose_at(centre), pose_at(centre, [turn, 0, 0]), scale)
    edits = list(propose_cut(mapper, 4, Sim3Constraint(stretch, [(4, 2)], *scene.matches(4, 2))))
    assert len(edits) == cut
