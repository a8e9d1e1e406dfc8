import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.features.motion_clusters import MotionMatches, camera_fixed_clusters, pairs_within

SIZE, FOCAL = np.array([1200, 800]), 900
CORNER, AHEAD = ((20, 680), (420, 780)), ((500, 300), (700, 500))


def spots(count, box=((0, 0), SIZE), seed=0):
    return np.random.default_rng(seed).uniform(*box, (count, 2))


def seen_again(xy, depth, turn_deg=0.0, step=(0, 0, 0)):
    points = np.column_stack([(xy - SIZE / 2) / FOCAL, np.ones(len(xy))]) * np.reshape(depth, (-1, 1))
    points = Rotation.from_euler("y", turn_deg, degrees=True).apply(points - step)
    return xy, FOCAL * points[:, :2] / points[:, 2:] + SIZE / 2


def street(turn_deg=0.0, step=(0, 0, 0)):
    return seen_again(spots(400), np.random.default_rng(1).uniform(6, 30, 400), turn_deg, step)


def credits(scene, thing, credit=0):
    """Those of the scene's matches and of the thing's."""
    before, after = (np.concatenate(both).astype(np.float32) for both in zip(scene, thing, strict=True))
    after += np.random.default_rng(2).normal(0, 0.1, after.shape).astype(np.float32)
    old = np.repeat([0, credit], [len(scene[0]), len(thing[0])]).astype(np.uint8)
    clusters = camera_fixed_clusters(MotionMatches(before, after, 1.0, old), spots(2000), float(np.hypot(*SIZE)))
    return np.split(sum((cluster.credit for cluster in clusters), np.zeros(len(old), int)), [len(scene[0])])


@pytest.mark.parametrize(
    ("scene", "box", "shift"),
    [
        pytest.param(street(3, (0.5, 0, 0.5)), CORNER, 0, id="a stamp"),
        pytest.param(street(4), CORNER, 0, id="a stamp in a pan"),
        pytest.param((spots(30), spots(30, seed=4)), CORNER, 0, id="a stamp on two places"),
        pytest.param(street(3, (0, 0, 1)), CORNER, (3, -4), id="a mount that shakes"),
        pytest.param(street(5, (0, 0, 1)), AHEAD, (12, 0), id="a lorry in a bend"),
    ],
)
def test_what_keeps_its_place_is_camera_fixed(scene, box, shift):
    xy = spots(80, box, seed=3)
    of_scene, of_thing = credits(scene, (xy, xy + shift))
    assert not of_scene.any()
    assert np.mean(of_thing > 0) > 0.9


@pytest.mark.parametrize(
    ("scene", "thing"),
    [
        pytest.param(street(), seen_again(spots(80, CORNER), 5), id="a duplicate"),
        pytest.param(street(0.2), seen_again(spots(80, CORNER), 5, 0.2), id="a burst"),
        pytest.param(street(), (spots(80, AHEAD), spots(80, AHEAD) + np.array([40, 0])), id="a passer-by"),
        pytest.param(street(0, (1, 0, 0)), seen_again(spots(80, AHEAD), 1e6, 0, (1, 0, 0)), id="the horizon"),
        pytest.param(street(0.1, (0, 0, 1)), seen_again(spots(80, AHEAD), 300, 0.1, (0, 0, 1)), id="the road's end"),
        pytest.param(
            street(5.7, (1, 0, 0)),
            seen_again(spots(80, AHEAD), np.linspace(9, 11, 80), 5.7, (1, 0, 0)),
            id="an orbit's centre",
        ),
    ],
)
def test_the_scene_may_keep_its_place_too(scene, thing):
    assert not np.concatenate(credits(scene, thing)).any()


def test_a_stamp_stays_camera_fixed_while_the_camera_rests():
    xy = spots(40, CORNER, seed=3)
    of_scene, of_stamp = credits(street(), (xy, xy), credit=3)
    assert not of_scene.any()
    assert (of_stamp == 3).all()


@pytest.mark.parametrize("credit", [1, 9])
def test_what_moves_like_the_scene_spends_its_credit(credit):
    motion = 1, (0, 0, 1)
    _, left = credits(street(*motion), seen_again(spots(80, AHEAD, seed=3), 300, *motion), credit)
    assert left.max() == credit - 1


@pytest.mark.parametrize("radius", [1.5, 70])
def test_the_search_finds_all_pairs_within_the_radius(radius):
    xy, others = (spots(900, ((-40, -40), (200, 150)), seed) for seed in (0, 1))
    found = np.column_stack(pairs_within(xy, others, radius))
    assert sorted(found.tolist()) == np.argwhere(cdist(xy, others) <= radius).tolist()
