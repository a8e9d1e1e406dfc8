import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment import ceres, ceres_problem, solver
from covimap.nodes.sfm.geometry.adjustment.parameter_blocks import IntrinsicsBlock
from covimap.nodes.sfm.geometry.adjustment.priors.control_points import ControlPointsPrior, Target
from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_steps import IntrinsicStepsPrior
from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_values import IntrinsicValuesPrior
from covimap.nodes.sfm.geometry.adjustment.priors.positions import PositionsPrior
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, DISTORTION, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import params_of, plain_intrinsics
from covimap.nodes.sfm.geometry.transforms import Similarity, centres, stepped
from covimap.nodes.sfm.geometry.world.noise import Fixes
from covimap.protocol.cameras import MODELS, PANORAMA
from tests.nodes.sfm.geometry.adjustment.test_solver import POSES, XYZ, disturbed
from tests.nodes.sfm.geometry.truth import FISHEYE, PINHOLE, SIZE, cloud, seen


def solved_alike(problem):
    """Return Ceres' solution, which must be ours."""
    assert ceres.why_unsupported(problem) is None
    ours, theirs = deepcopy(problem), deepcopy(problem)
    cost = solver.solve(ours, 200, 1e-12)
    assert ceres.solve(theirs, 200, 1e-12) == pytest.approx(cost, rel=1e-3)
    assert solver.solve(deepcopy(theirs), 0) == pytest.approx(cost, rel=1e-3)
    np.testing.assert_allclose(theirs.pose, ours.pose, atol=2e-3)
    np.testing.assert_allclose(theirs.intrinsics[:, FOCAL], ours.intrinsics[:, FOCAL], atol=0.5)
    fixed, moving = problem.owner == FIXED, problem.gauge.moving
    np.testing.assert_array_equal(theirs.intrinsics[:, :NUM_PARAMS][fixed], problem.intrinsics[:, :NUM_PARAMS][fixed])
    np.testing.assert_array_equal(theirs.pose[moving:], problem.pose[moving:])
    return theirs


@pytest.mark.parametrize("model", MODELS)
def test_every_lens_model_is_solved_with_outliers_and_a_fixed_aspect(model):
    intrinsics, params = plain_intrinsics(model, 800, *SIZE), params_of(model)
    intrinsics[[param for param in params if param >= DISTORTION]] = 0.003
    intrinsics[ASPECT] *= 1.02 if ASPECT in params else 1
    problem = disturbed([intrinsics], noise_px=0.4)
    problem.observations.xy[::13] += 30
    if model != PANORAMA:
        problem.owner[0, FOCAL] = 0
        problem.intrinsics[0, FOCAL] += 5
    solved_alike(problem)


def test_the_aligned_images_hold_the_gauge():
    solved_alike(disturbed(gauge=Gauge(9, np.array([1, 4, 6]), 10.0), noise_px=0.4))


def test_a_large_rotation_is_solved_exactly():
    problem = disturbed()
    problem.pose[:1] = stepped(problem.pose[:1], np.array([[0, 0, 0.6, 0, 0, 0]]))
    problem.loss_scale = 1e3
    ceres.solve(problem, 200, 1e-12)
    np.testing.assert_allclose(problem.pose, POSES, atol=1e-4)
    assert solver.solve(problem, 0) < 1e-3


@pytest.mark.parametrize("shared", [[DISTORTION], [FOCAL, CX, DISTORTION]])
def test_cameras_share_some_intrinsics_and_keep_others(shared):
    problem = disturbed([PINHOLE] * 3, noise_px=0.4)
    problem.owner[:, FOCAL], problem.owner[:, shared] = (0, 1, 2), 1
    problem.intrinsics[:, FOCAL] += 6
    found = solved_alike(problem).intrinsics
    assert (found[:, shared] == found[1, shared]).all()


def positions(problem):
    enu = 1.01 * centres(POSES) + np.random.default_rng(0).normal(0, 0.03, (9, 3))
    enu[4] += 1
    fixes = Fixes.of(enu, np.full((9, 3), 0.03), np.zeros(9, int), np.arange(9.0))
    return PositionsPrior.of(
        np.arange(9)[::-1], fixes[np.arange(9)[::-1]], Similarity.between(POSES[0], POSES[0], 1), 100
    )


def control_points(problem):
    rows = np.arange(2, 9)
    marks = np.array([seen(XYZ[:3], POSES[row]) for row in rows])
    targets = [Target(rows, marks[:, n], np.ones(7), XYZ[n] + 0.02, 1e-4 * np.eye(3)) for n in range(3)]
    return ControlPointsPrior.of(problem, targets)


def intrinsic_values(problem):
    return IntrinsicValuesPrior(np.arange(2), np.array([FOCAL, ASPECT]), np.array([810, 1.01]), np.array([0.5, 1e-3]))


def intrinsic_steps(problem):
    return IntrinsicStepsPrior(np.array([[0, 1]]), np.array([FOCAL]), np.array([0.01]), 30.0)


@pytest.mark.parametrize("prior", [positions, control_points, intrinsic_values, intrinsic_steps])
def test_every_prior_counts_as_in_our_solver(prior, monkeypatch):
    monkeypatch.setattr(ceres_problem, "_ROWS", 4)
    problem = disturbed([PINHOLE] * 2, noise_px=0.4)
    problem.owner[:, FOCAL], problem.owner[1, ASPECT] = (0, 1), 1
    without = deepcopy(problem)
    solver.solve(without, 50, 1e-10)
    problem.priors = without.priors = [prior(problem)]
    assert solver.solve(solved_alike(problem), 0) < solver.solve(without, 0) - 1


def test_the_result_repeats_in_any_thread():
    problem = disturbed(noise_px=0.4)
    problem.priors.append(positions(problem))
    first, second = deepcopy(problem), deepcopy(problem)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(ceres.solve, first, 10).result() == ceres.solve(second, 10)
    np.testing.assert_array_equal(first.pose, second.pose)
    np.testing.assert_array_equal(first.xyz, second.xyz)


def test_our_solver_takes_over_where_ceres_ends_at_invalid_intrinsics(monkeypatch):
    real = ceres_problem.CeresProblem.parameter_blocks
    monkeypatch.setattr(
        ceres_problem.CeresProblem, "parameter_blocks", lambda self: [b.with_value(-b.value) for b in real(self)]
    )
    assert ceres.solve(disturbed(), 20) == solver.solve(disturbed(), 20)


def test_what_ceres_cannot_express_is_refused_with_the_reason(monkeypatch):
    plain, panorama = disturbed(), disturbed([plain_intrinsics(PANORAMA, 0, *SIZE)])
    panorama.owner[0, FOCAL] = 0
    xyz = cloud(60, (0, 180), (14, 20), seed=1)
    sees = np.isfinite([seen(xyz, pose, FISHEYE)[:, 0] for pose in POSES]).T
    for problem, reason in [
        (replace(plain, frame=np.arange(9) // 2), "rigs"),
        (replace(plain, extra_blocks=[IntrinsicsBlock(plain.intrinsics, plain.owner, plain.camera)]), "rigs"),
        (panorama, "no camera model"),
        (disturbed([FISHEYE], xyz=xyz, sees=sees), "90 degrees"),
    ]:
        assert reason in ceres.why_unsupported(problem)
        with pytest.raises(ValueError, match=reason):
            ceres.solve(problem, 1)
    monkeypatch.setitem(sys.modules, "pyceres", None)
    assert ceres.why_unsupported(plain) == "pyceres is not installed"


def test_importing_the_module_imports_neither_library():
    code = f"import sys, {ceres.__name__}; assert not {{'pyceres', 'pycolmap'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
