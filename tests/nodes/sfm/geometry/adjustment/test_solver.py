import threading
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment import ceres, reduced_system, schur, solver
from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_values import IntrinsicValuesPrior
from covimap.nodes.sfm.geometry.adjustment.problem import (
    FIXED,
    Gauge,
    PriorResiduals,
    Problem,
    TrackObservations,
    pose_parameter,
)
from covimap.nodes.sfm.geometry.cameras.layout import CX, DISTORTION, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import params_of, plain_intrinsics, to_intrinsics
from covimap.nodes.sfm.geometry.cameras.perspective import K4
from covimap.nodes.sfm.geometry.transforms import centres, stepped
from covimap.protocol.cameras import Camera
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.geometry.truth import FISHEYE, PINHOLE, SIMILARITY, SIZE, cloud, seen

POSES = orbit(9, 10, 3, degrees=150)
XYZ = cloud(150, (0, 180), (1, 4))


@pytest.fixture(autouse=True, params=["direct", "iterative"])
def _linear_solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(solver, "_DENSE_UP_TO", 0)


def disturbed(lenses=(PINHOLE,), gauge=Gauge(7), noise_px=0.0, xyz=XYZ, sees=None):  # noqa: B008
    """The true problem, but for its moving poses and its points. Images take the lenses in turn."""
    random, camera = np.random.default_rng(0), np.arange(9) % len(lenses)
    point, image = np.nonzero(random.random((len(xyz), 9)) < 0.8 if sees is None else sees)
    xy = np.array([seen(xyz, POSES[n], lenses[camera[n]], noise_px, seed=n) for n in range(9)], np.float32)
    start, weight = np.searchsorted(point, np.arange(len(xyz) + 1)), random.uniform(0.5, 1, len(point))
    observations = TrackObservations(start, image.astype(np.int32), xy[image, point], weight.astype(np.float32))
    pose = POSES.copy()
    pose[: gauge.moving] = stepped(pose[: gauge.moving], random.normal(0, 0.003, (gauge.moving, 6)))
    owner, xyz = np.full((len(lenses), NUM_PARAMS), FIXED), xyz + random.normal(0, 0.02, xyz.shape)
    return Problem(pose, camera, np.array(lenses), owner, xyz, observations, gauge, 2.0)


def solve(problem):
    return solver.solve(problem, 100, 1e-10)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("model", ["PINHOLE", "SIMPLE_RADIAL", "OPENCV", "OPENCV_FISHEYE"])
def test_our_solver_reaches_what_ceres_reaches(model, free):
    problem = disturbed([plain_intrinsics(model, 800, *SIZE)], noise_px=0.4)
    if free:
        params = np.array(params_of(model))
        problem.owner[0, params] = 0
        problem.priors.append(
            IntrinsicValuesPrior(0 * params, params, problem.intrinsics[0, params], np.full(len(params), 1e3))
        )
    problem.intrinsics[0, FOCAL] += 3 * free
    theirs, start = deepcopy(problem), solver.solve(problem, 0)

    our_cost, their_cost = solve(problem), ceres.solve(theirs, 100, 1e-10)
    assert our_cost < start / 5
    assert our_cost == pytest.approx(their_cost, rel=1e-4)
    np.testing.assert_allclose(problem.pose, theirs.pose, atol=2e-3)
    assert problem.intrinsics[0, FOCAL] == pytest.approx(theirs.intrinsics[0, FOCAL], abs=0.5)


def test_threads_share_the_points_and_reach_the_same_solution_every_time(monkeypatch):
    alone, *threaded = (disturbed(noise_px=0.4) for _ in range(3))
    cost, callers, real = solve(alone), [], schur.reduce
    monkeypatch.setattr(reduced_system, "_MIN_OBSERVATIONS", 0)
    monkeypatch.setattr(schur, "reduce", lambda *words: (callers.append(threading.current_thread()), real(*words))[1])
    for problem in threaded:
        assert solver.solve(problem, 100, 1e-10, threaded=True) == pytest.approx(cost, rel=1e-6)
        np.testing.assert_allclose(problem.xyz, alone.xyz, atol=1e-4)
    np.testing.assert_array_equal(threaded[0].pose, threaded[1].pose)
    assert callers and threading.current_thread() not in callers


def test_fixed_images_hold_the_gauge():
    problem = disturbed()
    assert solve(problem) < 1e-4
    np.testing.assert_array_equal(problem.pose[7:], POSES[7:])
    np.testing.assert_array_equal(problem.intrinsics[0], PINHOLE)
    np.testing.assert_allclose(problem.pose, POSES, atol=1e-4)
    np.testing.assert_allclose(problem.xyz, XYZ, atol=1e-4)


def test_without_fixed_images_the_aligned_ones_hold_it():
    problem, rows = disturbed(gauge=Gauge(9, np.array([1, 4, 6]), 10.0)), [1, 4, 6]
    problem.pose[:, 0, 3] += 0.03
    problem.pose[rows] = POSES[rows]
    solve(problem)
    np.testing.assert_allclose(problem.pose, POSES, atol=1e-4)
    np.testing.assert_allclose(problem.xyz, XYZ, atol=1e-4)


def test_outliers_hardly_move_the_solution():
    problem = disturbed()
    problem.observations.xy[::13] += 60
    solve(problem)
    np.testing.assert_allclose(problem.pose, POSES, atol=2e-3)


def test_lenses_of_different_models_are_adjusted_together_even_past_90_degrees():
    xyz = np.concatenate([XYZ, cloud(60, (0, 180), (14, 20), seed=1)])
    sees = (np.arange(len(xyz)) < len(XYZ))[:, None] | (np.arange(9) % 2 == 0)
    sees[:, ::2] &= np.isfinite([seen(xyz, pose, FISHEYE)[:, 0] for pose in POSES[::2]]).T
    problem = disturbed([FISHEYE, PINHOLE], xyz=xyz, sees=sees)
    problem.owner[:, FOCAL] = 0, 1
    problem.intrinsics[:, FOCAL] *= 1.005
    solve(problem)
    np.testing.assert_allclose(problem.intrinsics, [FISHEYE, PINHOLE], atol=0.01)
    np.testing.assert_allclose(problem.xyz, xyz, atol=1e-2)


@pytest.mark.parametrize("owner", [0, 2])
@pytest.mark.parametrize("shared", [[DISTORTION], [CX, *range(DISTORTION, K4)], list(range(1, K4))])
def test_cameras_share_the_terms_that_one_of_them_owns(shared, owner):
    lenses = [to_intrinsics(Camera("OPENCV", (f, f, 505, 370, -0.1, 0.02, 0.002, -0.001))) for f in (700, 800, 950)]
    problem = disturbed(lenses)
    problem.owner[:, FOCAL], problem.owner[:, shared] = (0, 1, 2), owner
    problem.intrinsics[:, FOCAL] += 5, -4, 8
    problem.intrinsics[:, shared] *= 1.004
    problem.intrinsics[:, DISTORTION] = -0.07
    assert solve(problem) < 1e-3
    np.testing.assert_allclose(problem.intrinsics, lenses, rtol=1e-4, atol=1e-4)
    assert (problem.intrinsics[:, shared] == problem.intrinsics[owner, shared]).all()


@pytest.mark.parametrize(("deviation", "expected"), [(1e-3, 810), (1e3, 800)])
def test_a_prior_on_a_lens_counts_by_its_deviation(deviation, expected):
    problem = disturbed()
    problem.owner[0, FOCAL] = 0
    problem.priors.append(IntrinsicValuesPrior(*map(np.atleast_1d, (0, FOCAL, 810.0, deviation))))
    solve(problem)
    assert problem.intrinsics[0, FOCAL] == pytest.approx(expected, abs=0.01)


@dataclass
class CentresPrior:
    """For each row of `images`, the sum of their centres times `signs` is that row of `goal`."""

    images: np.ndarray
    signs: np.ndarray
    goal: np.ndarray
    deviation: float = 0.01

    def residuals(self, pose, intrinsics):
        value = np.einsum("k,nkc->nc", self.signs, centres(pose[self.images])) - self.goal
        # A centre is -R't. A step's rotation leaves it in place, and its translation adds to t.
        jacobian = -np.einsum("k,nksc->ncks", self.signs, pose[self.images][..., :3]).reshape(value.size, -1)
        parameters = pose_parameter(self.images[..., None], np.arange(3, 6)).reshape(len(value), -1)
        return PriorResiduals(value.ravel() / self.deviation, parameters.repeat(3, axis=0), jacobian / self.deviation)


def test_a_prior_on_positions_can_be_the_gauge():
    moved = replace(SIMILARITY, scale=np.asarray(1.05), rotation=np.eye(3), translation=np.array([0.2, -0.1, 0.3]))
    problem, images = disturbed(gauge=Gauge(9)), np.array([0, 4, 8])
    problem.priors.append(CentresPrior(images[:, None], np.ones(1), moved.points(centres(POSES[images]))))
    assert solve(problem) < 1e-3
    np.testing.assert_allclose(problem.pose, moved.poses(POSES), atol=1e-3)


@pytest.mark.parametrize("other", [3, 8], ids=["moving", "fixed"])
def test_a_prior_ties_two_images_that_share_no_point(other):
    """Images 0 to 2 see points of their own, so only the prior says where they stand among the rest."""
    sees = (np.arange(len(XYZ)) % 2 == 0)[:, None] == (np.arange(9) < 3)
    problem, images = disturbed(sees=sees), np.array([[0, other], [1, other], [2, other]])
    goal = centres(POSES[:3]) + np.array([0.1, 0.2, -0.1])
    problem.priors.append(CentresPrior(images, np.array([1.0, -1]), goal - centres(POSES[other])))
    assert solver.solve(problem, 15, 1e-10) < 1e-3
    np.testing.assert_allclose(centres(problem.pose), [*goal, *centres(POSES[3:])], atol=1e-3)


@pytest.mark.parametrize("own", [(FOCAL,), (FOCAL, DISTORTION), (FOCAL, CX, DISTORTION)])
def test_a_lens_of_an_image_s_own_shares_the_block_of_its_pose_and_gives_the_same_step(own):
    """Images 0 and 8 have one camera, of which all share a second radial term, and image 7 is held."""
    problem = disturbed([PINHOLE] * 8, noise_px=0.4)
    problem.owner[:, own], problem.owner[:, DISTORTION + 1] = np.arange(8)[:, None], 3
    systems, moved = [reduced_system.ReducedSystem(problem, compact=compact) for compact in (True, False)], []
    for system in systems:
        matrix, gradient, factors = system.linearise(system.start, 0.0)
        moved.append(system.stepped(system.start, solver.solve_dense(system.pattern, matrix, -gradient), factors))
    assert systems[0].pattern.width[:7].tolist() == [6, *[6 + min(len(own), 2)] * 6]
    np.testing.assert_allclose(moved[0].xyz, moved[1].xyz, atol=1e-6)
    np.testing.assert_allclose(moved[0].chain.intrinsics, moved[1].chain.intrinsics, atol=1e-4)
    assert moved[0].cost < systems[0].start.cost
