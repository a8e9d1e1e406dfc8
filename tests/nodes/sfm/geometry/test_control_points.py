import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment.priors.control_points import ControlPointsPrior, Target
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.estimators.survey import compare
from covimap.nodes.sfm.geometry.transforms import stepped
from tests.nodes.sfm.geometry.truth import PINHOLE, cloud, differences, pose_at, seen


def prior_off_by(metres):
    """Three points, with three marks, two and one."""
    pose, xyz = np.array([pose_at([n - 1.0, 0.1 * n, 0], [0, 0.05 * n, 0]) for n in range(3)]), cloud(3, (0, 15))
    owner = np.full((1, NUM_PARAMS), FIXED)
    owner[0, [FOCAL, DISTORTION]] = 0
    problem = Problem(pose, np.zeros(3, int), PINHOLE[None], owner, None, None, Gauge(3), 1.0)
    targets = []
    for n, point in enumerate(xyz):
        rows = np.arange(3 - n)
        xy = np.array([seen(point[None], pose[row], noise_px=0)[0] for row in rows])
        targets.append(Target(rows, xy, np.ones(len(rows)), point + np.array([metres, 0, 0]), 0.02**2 * np.eye(3)))
    return problem, ControlPointsPrior.of(problem, targets)


def test_the_priors_gradient_is_that_of_its_cost():
    problem, prior = prior_off_by(0.1)

    def cost(step):
        intrinsics = problem.intrinsics.copy()
        intrinsics[0, [FOCAL, DISTORTION]] += step[[18 + FOCAL, 18 + DISTORTION]]
        return np.sum(prior.residuals(stepped(problem.pose, step[:18].reshape(3, 6)), intrinsics).value ** 2)

    value, parameters, jacobian = prior.residuals(problem.pose, problem.intrinsics)
    gradient = np.bincount(parameters.ravel(), (2 * value[:, None] * jacobian).ravel(), 18 + NUM_PARAMS)
    assert np.abs(gradient).max() > 10
    assert gradient == pytest.approx(differences(cost, np.zeros(18 + NUM_PARAMS)), rel=1e-4, abs=1e-3)


def survey(count, deviation, seed):
    random = np.random.default_rng(seed)
    enu = random.uniform(-1, 1, (count, 3)) * [50, 50, 2]
    return enu, random.normal(0, deviation, (count, 3)), np.full((count, 3), 0.01)


@pytest.mark.parametrize("count", [4, 6, 9])
@pytest.mark.parametrize("deviation", [0.02, 1.0])
def test_an_honest_survey_is_rarely_doubted_however_poor(count, deviation):
    found = [compare(*survey(count, deviation, seed), 0.02) for seed in range(20)]
    assert np.mean([agreement.true for agreement in found]) > 0.95
    assert np.mean([agreement.bent for agreement in found]) < 0.05
    assert 0.7 < np.median([agreement.deviation[0] for agreement in found]) / deviation < 1.3


def test_a_dome_is_no_fault_of_the_survey():
    enu, errors, known = survey(12, 0.02, 0)
    errors[:, 2] += np.sum(enu**2, axis=1) / 2500 - 0.7
    true, deviation, bent = compare(enu, errors, known, 0.02)
    assert true.all() and deviation.max() < 0.05 and bent.tolist() == [False, True]


def test_false_coordinates_do_not_hide_each_other():
    enu, errors, known = survey(10, 0.02, 0)
    errors[:3] += [[0.6, 0, 0], [0, 0.6, 0], [0, 0, 0.6]]
    errors[3, 2] = np.nan
    true, deviation, _ = compare(enu, errors, known, 0.02)
    assert np.argwhere(~true).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1], [2, 1], [3, 1]] and deviation.max() < 0.04
