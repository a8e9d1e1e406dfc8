import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_steps import IntrinsicStepsPrior
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from tests.nodes.sfm.geometry.truth import PINHOLE

PRIOR = IntrinsicStepsPrior(np.array([[0, 1]]), np.array([FOCAL]), np.array([2.0]), 3.0)


def at(step):
    intrinsics = np.array([PINHOLE, PINHOLE])
    intrinsics[1, FOCAL] += step
    return PRIOR.residuals(np.zeros((2, 3, 4)), intrinsics)


@pytest.mark.parametrize("step", [0.0, 1.0, -8.0, 300.0])
def test_a_step_between_lenses_has_its_numerical_derivative(step):
    slope = (at(step + 1e-3).value[0] - at(step - 1e-3).value[0]) / 2e-3
    assert at(step).jacobian[0] == pytest.approx([-slope, slope], rel=1e-4)


def test_a_small_step_costs_its_square_and_a_large_one_little_more():
    assert at(0.2).value[0] == pytest.approx(0.1, rel=0.01)
    assert at(400.0).value[0] < 10
