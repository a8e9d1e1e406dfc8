import numpy as np
import pytest

from covimap.nodes.sfm.mapping.adjustment.refinement import Refinement
from covimap.nodes.sfm.scene.changes import Change
from tests.nodes.sfm.mapping.sites import Site, options


@pytest.fixture(scope="module")
def long_street():
    return Site.street(120, step=2.5, per_metre=4).mapped().scene


def region(scene, settled, unrefined=(), whole_up_to=50):
    scene.changes.cursor("refinement").take()
    scene.settled = settled
    scene.changes.record(Change.DISTURBED, [*unrefined, *range(settled, 120)])
    return Refinement(scene, None, options(adjustment={"whole_up_to_keyframes": whole_up_to})).region(0)


def test_a_region_holds_what_is_new_or_changed_and_a_margin_round_each(long_street):
    images = set(region(long_street, 118, [40]).tolist())
    assert images >= {*range(33, 48), *range(111, 120)}
    assert not images & {*range(20), *range(60, 100)}


@pytest.mark.parametrize(("settled", "whole_up_to"), [(118, 120), (99, 50)], ids=["small", "much is new"])
def test_some_models_are_refined_as_a_whole(long_street, settled, whole_up_to):
    assert region(long_street, settled, [40], whole_up_to) is None


def test_a_few_new_images_cost_their_surroundings_even_in_a_small_model(long_street):
    assert region(long_street, 118, whole_up_to=120).tolist() == list(range(104, 120))


def test_refining_completes_the_tracks():
    site = Site.of_groups({(0, 1, 2, 3): 100, (0, 3): 50})
    mapper = site.mapped(pairs=site.pairs(reach=1))
    mapper.settle()
    mapper.scene.add_pair(*site.pair(3, 0))
    mapper.scene.disturb(0)
    mapper.settle()
    assert len(mapper.scene.observed(0)) == 150


def test_the_loss_narrows_to_the_noise_so_that_small_outliers_do_not_count():
    site = Site.street(6, noise_px=0.02)
    site.xy[3][::3, 1] += 1.0
    mapper = site.mapped()
    mapper.settle()
    errors = mapper.scene.errors(mapper.scene.observed(3))
    assert np.median(errors) < 0.07


def test_a_global_adjustment_is_followed_by_a_refinement_of_the_whole():
    mapper = Site.street(40, step=2.5, per_metre=6).mapped()
    mapper.settle()
    mapper.scene.settled = 39
    mapper.scene.changes.record(Change.REGISTERED, [39])
    assert mapper._refinement.region(0) is not None
    mapper.adjuster.adjust(0)
    assert mapper._refinement.region(0) is None
