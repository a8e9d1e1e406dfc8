import numpy as np
import pytest

from covimap.nodes.geometry.transforms import Similarity, centres
from covimap.nodes.mapping.loops.correction import could_be_drift
from covimap.nodes.mapping.loops.link import Link
from covimap.nodes.mapping.map.graph import ids
from tests.nodes.geometry.truth import SIMILARITY, pose_at
from tests.nodes.mapping.sites import Site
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


@pytest.fixture(scope="module")
def street():
    return Site.street(30, step=2.5, per_metre=10).mapped()


@pytest.mark.parametrize(
    ("far", "shift", "turn_deg", "scale", "expected"),
    [
        (29, 2, 3, 1.1, True),
        (29, 30, 0, 1, False),
        (29, 0, 30, 1, False),
        (29, 0, 0, 2.5, False),
        (12, 0.1, 0, 1, True),
        (12, 8, 0, 1, False),
        (3, 0.1, 0, 1, False),
    ],
)
def test_drift_explains_an_error_in_proportion_to_the_way_round(street, far, shift, turn_deg, scale, expected):
    centre = street.scene.centre(0)
    moved = pose_at(centre + np.array([shift, 0, 0]), [0, np.radians(turn_deg), 0])
    link = Link(Similarity.between(pose_at(centre), moved, scale), [(0, far)], ids([]), ids([]))
    assert could_be_drift(street.scene, link, street.options.loops) == expected
