import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment.priors.positions import PositionsPrior
from covimap.nodes.sfm.geometry.transforms import centres, stepped
from covimap.nodes.sfm.geometry.world.noise import Fixes, measured, whitening
from covimap.nodes.sfm.geometry.world.placement import NO_TIES, Attitude, Ties, place
from covimap.nodes.sfm.geometry.world.screening import screened
from covimap.tools.synthetic.paths import orbit
from covimap.tools.synthetic.receivers import wandering
from tests.nodes.sfm.geometry.truth import SIMILARITY, differences

TURNS = np.linspace(0, 5, 60)
PATH = np.column_stack([100 * np.cos(TURNS), 60 * np.sin(TURNS), 3 * np.sin(3 * TURNS)])
MAP_FROM_ENU = SIMILARITY


def fixes_at(enu, stated=3.0, receiver=None):
    receiver = np.zeros(len(enu), int) if receiver is None else receiver
    return Fixes.of(enu, np.full(enu.shape, stated), receiver, np.arange(len(enu)))


def noise(deviation_m, count=60):
    return np.random.default_rng(0).normal(0, deviation_m, (count, 3))


def placed(enu, truth=PATH, stated=3.0, control=NO_TIES):
    """The placement of a model whose cameras kept the horizon level, and their errors under it."""
    attitude = Attitude(MAP_FROM_ENU.rotation.T[:2] / 0.1, MAP_FROM_ENU.rotation[:, 2])
    found = place(MAP_FROM_ENU.points(truth), fixes_at(enu, stated), attitude, control)
    return found, found and np.linalg.norm(found.enu_from_map.points(MAP_FROM_ENU.points(truth)) - truth, axis=1)


@pytest.mark.parametrize("false", [[7], [0, 30, 59], range(20, 40)], ids=["one", "three", "a third, in a row"])
@pytest.mark.parametrize("off_m", [1.0, 40.0, 3e4])
def test_false_positions_are_named_and_move_nothing(false, off_m):
    enu = PATH + noise(0.02)
    enu[list(false), 0] += off_m
    found, errors = placed(enu, stated=0.02)
    assert np.flatnonzero(~found.fixes.used[:, 0]).tolist() == list(false)
    assert errors.max() < 0.04


def test_a_false_height_leaves_the_place_on_the_ground_in_use():
    enu = PATH + noise(1.0)
    enu[9, 2] = 900
    assert np.argwhere(~placed(enu)[0].fixes.used).tolist() == [[9, 2]]


def test_drift_is_not_taken_for_false_positions_but_a_jump_within_it_is():
    errors = noise(0.5)
    errors[40:, 0] += np.arange(20)
    errors[50, 1] += 40
    assert np.flatnonzero(~screened(fixes_at(PATH), errors).used[:, 0]).tolist() == [50]


@pytest.mark.parametrize(
    "enu",
    [PATH[:1] + noise(0.05), np.random.default_rng(0).permutation(PATH)],
    ids=["all in one spot", "of other photos"],
)
def test_positions_that_say_nothing_place_nothing(enu):
    assert placed(enu)[0] is None


def test_a_scene_that_is_smaller_than_the_noise_is_not_placed():
    assert placed(PATH / 100 + noise(3.0), PATH / 100)[0] is None


def test_along_a_line_the_cameras_say_which_way_is_up():
    line = np.outer(np.linspace(0, 200, 60), [0.6, 0.8, 0])
    found, _ = placed(line + noise(1.0), line)
    assert (found.enu_from_map.rotation @ MAP_FROM_ENU.rotation)[2, 2] > np.cos(np.radians(3))
    assert np.degrees(np.sqrt(found.covariance[:2, :2].trace())) > 3


def test_without_heights_the_ground_plan_is_fitted():
    found, errors = placed(PATH * [1, 1, np.nan])
    assert not found.heights and errors.max() < 1.5


def test_control_points_win_over_a_biased_receiver():
    points = np.array([[80.0, 0, -5], [-70, 30, -5], [0, -50, -4]])
    control = Ties(MAP_FROM_ENU.points(points), points, np.full((3, 3), 0.02))
    found, errors = placed(PATH + noise(1.0) + [6, -4, 40], control=control)
    assert errors.max() < 0.02 and found.fixes.used.all()


def test_each_receivers_noise_is_measured_and_whitened():
    random = np.random.default_rng(0)
    errors = np.concatenate([wandering(random, 1500, 8.0, 30), random.normal(0, 6, (1500, 3))])
    fixes = measured(fixes_at(np.resize(PATH, errors.shape) - errors, 2.0, np.repeat([0, 1], 1500)), errors)
    assert fixes.lasting_s[0, 0] in (30, 60) and 7 < fixes.bias[0, 0] < 12 and fixes.white[0, 0] < 1.3
    assert fixes.white[-1, 0] == pytest.approx(6, rel=0.15)
    white = whitening(fixes)(errors)
    assert white.std() == pytest.approx(1, abs=0.07) and abs(np.corrcoef(white[1:], white[:-1])[0, 1]) < 0.1


def test_a_dome_is_not_held_against_the_receiver():
    errors = noise(0.01)
    errors[:, 2] += (PATH[:, 0] / 100) ** 2 - 0.5
    assert measured(fixes_at(PATH, 0.02), errors).bias.max() < 0.05


def test_a_receiver_is_believed_little_beyond_what_it_states():
    fixes = measured(fixes_at(PATH), noise(0.01))
    np.testing.assert_allclose(np.hypot(fixes.bias, fixes.white), 3.0, rtol=0.05)
    np.testing.assert_allclose(fixes.shown, 1 / 3)


def test_a_smoothed_track_is_as_noisy_as_it_strays():
    errors = 8 * np.sin(np.outer(np.arange(600), [0.02, 0.03, 0.025]))
    assert measured(fixes_at(np.resize(PATH, errors.shape) - errors), errors).bias.min() > 5


@pytest.mark.parametrize(("stated", "weight"), [(0.02, 1), (3.0, 10)])
def test_coarse_positions_are_weighed_against_the_images_drift_and_fine_ones_against_their_noise(stated, weight):
    assert (PositionsPrior.of(np.arange(60), fixes_at(PATH, stated), SIMILARITY, 2500).weight == weight).all()


def test_the_prior_has_the_gradient_of_its_loss():
    poses = orbit(8, 10, 3)
    enu = SIMILARITY.points(centres(poses)) + noise(2.0, 8)
    whiten = whitening(fixes_at(enu, 1.0))
    prior = PositionsPrior(np.arange(8), enu, whiten, SIMILARITY, np.full(24, 2.0))

    def cost(steps):
        return np.sum(prior.residuals(stepped(poses, steps.reshape(8, 6)), np.zeros(0)).value ** 2)

    value, parameters, jacobian = prior.residuals(poses, np.zeros(0))
    gradient = np.bincount(parameters.ravel(), (2 * value[:, None] * jacobian).ravel(), 48)
    np.testing.assert_allclose(gradient, differences(cost, np.zeros(48)), atol=1e-5)
    assert cost(np.zeros(48)) == pytest.approx(4 * 9 * np.log1p((whiten(noise(2.0, 8)) / 3) ** 2).sum())
