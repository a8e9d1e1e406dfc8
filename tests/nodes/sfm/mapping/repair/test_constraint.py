import numpy as np
import pytest

from covimap.nodes.sfm.mapping.repair.constraint import estimate_constraint
from tests.nodes.sfm.geometry.truth import SIMILARITY, cloud, pose_at
from tests.nodes.sfm.mapping.sites import Site

NEAR, FAR = (0, 1, 2), (3, 4, 5)


def link_of(site, pairs=((2, 3),)):
    mapper = site.mapped(NEAR)
    site.add_model(mapper, FAR, SIMILARITY)
    return estimate_constraint(mapper.scene, list(pairs), mapper.options)


def is_true(link, tolerance):
    xyz = cloud(10)
    return np.abs(SIMILARITY.inverse().points(link.far_from_near.points(xyz)) - xyz).max() < tolerance


def test_points_that_both_sides_have_give_the_similarity_and_the_matches_that_fit():
    site = Site.of_groups({NEAR + FAR: 100, (1, 2, 3): 30})
    site.xy[3][:20] = np.roll(site.xy[3][:20], 1, axis=0)
    link = link_of(site, [(1, 4), (2, 3)])
    assert is_true(link, 0.1)
    assert link.pairs == [(2, 3), (1, 4)]
    assert len(link.near) == len(link.far) == 210


def test_a_pair_of_false_matches_does_not_support_a_link():
    site = Site.of_groups({NEAR + FAR: 100})
    site.xy[5][5:] = np.roll(site.xy[5][5:], 1, axis=0)
    link = link_of(site, [(2, 3), (1, 5)])
    assert link.pairs == [(2, 3)]
    assert len(link.near) == 100


def test_common_points_give_the_scale_even_between_views_from_one_place():
    path = [pose_at([x, 0, 0]) for x in (-2, -1, 0, 0, 1, 2)]
    assert is_true(link_of(Site.of_groups({NEAR + FAR: 100}, path=path)), 0.1)


@pytest.mark.parametrize(("of_near", "of_far"), [(80, 14), (14, 80)])
def test_a_link_is_found_from_whichever_side_can_be_posed_against_the_other(of_near, of_far):
    link = link_of(Site.of_groups({NEAR: 50, FAR: 50, (*NEAR, 3): of_near, (2, *FAR): of_far}))
    assert link.pairs == [(2, 3)]
    assert is_true(link, 0.5)


def one_sided(baseline):
    """Images 2 and 3 each see points of the other side. Those of the far side lie twice as deep."""
    xyz = np.concatenate([cloud(80, (0, 20), (6, 8)), cloud(80, (0, 20), (13, 15), seed=1)])
    path = [pose_at([x, 0, 0]) for x in (-2, -1, 0, baseline, 2, 3)]
    return Site.of_groups({(*NEAR, 3): 80, (2, *FAR): 80}, path=path, xyz=xyz)


def test_without_common_points_the_scale_is_searched_for():
    link = link_of(one_sided(1.0))
    assert link.far_from_near.scale == pytest.approx(2.5, rel=0.03)
    assert link.inliers == 160


@pytest.mark.parametrize(
    "site", [one_sided(0.0), Site.of_groups({NEAR: 80, (2, *FAR): 80})], ids=["one place", "one way"]
)
def test_matches_that_fit_any_scale_give_no_link(site):
    assert link_of(site) is None
