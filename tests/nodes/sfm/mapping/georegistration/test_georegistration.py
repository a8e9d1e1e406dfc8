import numpy as np
import pytest

from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.world import to_enu
from covimap.tools.synthetic.receivers import ORIGIN, positions_at, true_enu, wandering
from tests.nodes.sfm.geometry.truth import SIMILARITY, SIZE
from tests.nodes.sfm.mapping.repair.test_loops import open_loop, ring
from tests.nodes.sfm.mapping.sites import Site

COUNT = 28


@pytest.fixture(scope="module")
def bent():
    """Its lens is not quite the one that its photos declare."""
    intrinsics = plain_intrinsics("SIMPLE_RADIAL", 800, *SIZE)
    intrinsics[DISTORTION] = -0.01
    return Site.street(COUNT, per_metre=8, intrinsics=intrinsics)


@pytest.fixture(scope="module")
def straight():
    return Site.street(COUNT, per_metre=20)


def locate(mapper, site, positions):
    for image, position in enumerate(positions):
        mapper.world.tag(image, site.photo(image).at(position))
    mapper.world.reposition(range(len(positions)))


def settled(site, known=(), **tables):
    mapper = site.mapped(review={"enabled": False}, **tables)
    locate(mapper, site, known)
    mapper.settle()
    return mapper


def world_errors(site, scene):
    ours = to_enu(scene.models[0].world.geodetic(centres(scene.arrays.pose[:COUNT])), ORIGIN)
    return np.linalg.norm(ours - true_enu(site.path), axis=1)


def rtk(site):
    return positions_at(true_enu(site.path) + np.random.default_rng(0).normal(0, 0.01, (COUNT, 3)), 0.01)


def test_accurate_positions_straighten_a_model_and_the_switch_leaves_it_as_without_any(bent):
    plain, some = settled(bent).scene, [None if n % 2 else position for n, position in enumerate(rtk(bent))]
    assert plain.models[0].world is None and bent.error(plain) > 0.08
    assert world_errors(bent, settled(bent, some).scene).mean() < 0.035
    switched_off = settled(bent, some, positions={"priors": False}).scene
    assert np.array_equal(switched_off.arrays.pose, plain.arrays.pose)
    assert switched_off.models[0].world.metres_per_unit == pytest.approx(1, abs=0.03)


def test_positions_that_come_later_shape_the_model_and_leave_its_frame(bent):
    mapper = settled(bent)
    before = centres(mapper.scene.arrays.pose[:COUNT])
    locate(mapper, bent, rtk(bent))
    mapper.settle()
    moved = centres(mapper.scene.arrays.pose[:COUNT]) - before
    assert world_errors(bent, mapper.scene).max() < 0.05
    assert np.abs(moved.mean(axis=0)).max() < 0.01 and np.abs(moved).max() < 1


@pytest.mark.parametrize("stated_m", [None, 0.05], ids=["no accuracy", "a boast"])
def test_a_phones_wandering_does_not_bend_a_model(straight, stated_m):
    enu = true_enu(straight.path) + wandering(np.random.default_rng(1), COUNT, 3.0, 40)
    scene = settled(straight, positions_at(enu, stated_m)).scene
    assert scene.models[0].world is not None
    assert straight.error(scene) < straight.error(settled(straight).scene) + 0.005


def test_false_and_stale_positions_cost_nothing(bent):
    true = rtk(bent)
    (elsewhere,), kept = positions_at(np.array([[3e4, 0, 0]]), 0.01), true[:10] + [None] * 6 + true[16:]
    misled = settled(bent, [*true[:10], *[true[9]] * 5, elsewhere, *true[16:]]).scene
    assert misled.models[0].world.outliers == [15]
    np.testing.assert_allclose(misled.arrays.pose, settled(bent, kept).scene.arrays.pose, atol=0.01)


def test_one_position_in_every_photo_costs_nothing(straight):
    scene = settled(straight, rtk(straight)[:1] * COUNT).scene
    assert scene.models[0].world is None
    assert np.array_equal(scene.arrays.pose, settled(straight).scene.arrays.pose)


@pytest.mark.parametrize(
    ("far", "off_m", "priors", "models"),
    [(14, 4, True, 1), (14, 200, True, 2), (14, 200, False, 1), (2, 200, True, 1)],
    ids=["a bias", "another place", "switched off", "two false positions at the joint"],
)
def test_models_that_lie_far_apart_are_not_merged(straight, far, off_m, priors, models):
    left, right = range(14), range(14, COUNT)
    mapper = straight.mapped(left, [*straight.pairs(left), *straight.pairs(right)], positions={"priors": priors})
    straight.add_model(mapper, right, SIMILARITY)
    enu = true_enu(straight.path)
    enu[14 : 14 + far, 1] += off_m
    locate(mapper, straight, positions_at(enu, 1.0))
    mapper.add_pairs([straight.pair(14, 13), straight.pair(15, 13)])
    mapper.settle()
    assert len(mapper.scene.models) == models


@pytest.mark.parametrize("ends_meet", [True, False])
def test_a_loop_is_closed_only_if_the_positions_show_its_drift(ends_meet):
    site = ring()
    mapper = open_loop(site)
    locate(mapper, site, positions_at(100 * true_enu(site.path if ends_meet else mapper.scene.arrays.pose[:30])))
    mapper.advance()
    assert mapper.events["loops_closed"] == ends_meet
