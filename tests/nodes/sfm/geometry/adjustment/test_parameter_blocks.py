"""Kinds of block that the solver has never heard of."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.optimize import fixed_point

from covimap.nodes.sfm.geometry.adjustment import reduced_system, solver
from covimap.nodes.sfm.geometry.adjustment.covariance import linear_system
from covimap.nodes.sfm.geometry.adjustment.parameter_blocks import ParameterBlock, build_chain
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, PriorResiduals, Problem, TrackObservations
from covimap.nodes.sfm.geometry.adjustment.rig_problem import RigBlock
from covimap.nodes.sfm.geometry.adjustment.unknowns import arrange
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.transforms import centres, stepped
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, differences, pose_at


@dataclass(frozen=True)
class Readout(ParameterBlock):
    """A rolling shutter's readout time (cameras, 1), for images of known `velocity` (images, 6)."""

    velocity: np.ndarray

    def enter(self, chain):
        by_readout = (chain.xy[:, 1:] / SIZE[1] - 0.5) * self.velocity[chain.image]
        motion = stepped(np.tile(np.eye(3, 4), (len(chain.xy), 1, 1)), self.value[self.row[chain.image]] * by_readout)
        by_readout[:, 3:] += np.cross(motion[:, :, 3], by_readout[:, :3])  # a step's rotation also turns the shift
        return chain.moved(motion, by_readout[:, :, None], per_observation=True)

    def is_valid(self):
        return bool((self.value >= 0).all())


class Velocity(ParameterBlock):
    """How far each image's camera travels (images, 3) during its readout."""

    def enter(self, chain):
        by_velocity = (chain.xy[:, 1, None, None] / SIZE[1] - 0.5) * np.eye(6, 3, -3)
        motion = np.tile(np.eye(3, 4), (len(chain.xy), 1, 1))
        motion[:, :, 3] = np.einsum("nij,nj->ni", by_velocity[:, 3:], self.value[self.row[chain.image]])
        return chain.moved(motion, by_velocity, per_observation=True)

    def scaled(self, scale):
        return scale * self.value


FRAMES, XYZ = orbit(6, 10, 3, degrees=120), cloud(40, (0, 180), (1, 4))
FRAME, CAMERA = np.divmod(np.delete(np.arange(12), 5), 2)  # one frame lacks an image
RANDOM = np.random.default_rng(0)
RIG = RigBlock(
    np.array([np.eye(3, 4), pose_at([0.8, 0.1, -0.2], [0.05, -0.1, 0.2])]), np.repeat([[FIXED], [1]], 6, 1), CAMERA
)
READOUT = Readout(np.array([[0.03], [0.02]]), np.array([[0], [1]]), CAMERA, RANDOM.normal(0, 1, (11, 6)))
VELOCITY = Velocity(RANDOM.normal(0, 0.1, (11, 3)), np.repeat(np.arange(11)[:, None], 3, 1), np.arange(11))
CHAINS = {
    "frames": [],
    "rig": [RIG],
    "readout": [READOUT],
    "rig, velocity": [RIG, VELOCITY],
    "velocity, rig, readout": [VELOCITY, RIG, READOUT],
}


@pytest.fixture(params=["direct", "iterative"])
def _linear_solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(solver, "_DENSE_UP_TO", 0)


def projected(blocks, xyz, seen):
    chain = build_chain(blocks, seen.image, seen.xy)
    pose = chain.pose if chain.per_observation else chain.pose[seen.image]
    local = np.einsum("nij,nj->ni", pose[:, :, :3], xyz[seen.points]) + pose[:, :, 3]
    return np.where(CAMERA[seen.image, None], pixels(chain.intrinsics[1], local), pixels(chain.intrinsics[0], local))


def truth(extra, gauge=Gauge(4)):  # noqa: B008
    """Every image sees every point, and each camera's focal length and their one radial coefficient are free."""
    image = np.tile(np.arange(11, dtype=np.int32), len(XYZ))
    seen = TrackObservations(
        11 * np.arange(len(XYZ) + 1), image, np.zeros((len(image), 2)), np.ones(len(image), np.float32)
    )
    owner = np.full((2, NUM_PARAMS), FIXED)
    owner[:, FOCAL], owner[:, DISTORTION] = (0, 1), 0
    problem = Problem(FRAMES, CAMERA, np.array([PINHOLE] * 2), owner, XYZ, seen, gauge, 1e4, [], FRAME, extra)
    blocks = problem.parameter_blocks()
    xy = fixed_point(lambda xy: projected(blocks, XYZ, seen._replace(xy=xy)), seen.xy + 1, method="iteration")
    return replace(problem, observations=seen._replace(xy=xy.astype(np.float32)))


def disturbed(problem):
    random = np.random.default_rng(1)
    pose, intrinsics, *extra = (
        block.with_value(block.plus(random.normal(0, 0.005, block.owner.shape[1]) * (block.owner != FIXED)))
        for block in problem.parameter_blocks()
    )
    xyz = XYZ + random.normal(0, 0.02, XYZ.shape)
    return replace(problem, pose=pose.value, intrinsics=intrinsics.value, xyz=xyz, extra_blocks=extra)


def test_an_images_pose_is_its_cameras_after_its_frames():
    problem = truth([RIG])
    chain = build_chain(problem.parameter_blocks(), problem.observations.image, problem.observations.xy)
    for pose, frame, camera in zip(chain.pose, FRAME, CAMERA, strict=True):
        np.testing.assert_allclose(pose, RIG.value[camera] @ np.vstack([FRAMES[frame], [0, 0, 0, 1]]), atol=1e-12)


@pytest.mark.parametrize("extra", CHAINS.values(), ids=CHAINS)
def test_the_reduced_system_is_that_of_numerical_derivatives(extra):
    problem = disturbed(truth(extra))
    blocks, seen = problem.parameter_blocks(), problem.observations
    width, index = arrange(blocks)
    used, count = np.arange(8) < width[:, None], width.sum()

    def errors(step):
        steps = np.zeros(used.size + 1)
        steps[np.flatnonzero(used)] = step[:count]
        moved = [block.with_value(block.plus(steps[rows])) for block, rows in zip(blocks, index, strict=True)]
        return (projected(moved, problem.xyz + step[count:].reshape(-1, 3), seen) - seen.xy).ravel()

    zero = np.zeros(count + XYZ.size)
    rows = np.column_stack([differences(errors, zero), errors(zero)])
    by_point, others = rows[:, count:-1], np.delete(rows, np.s_[count:-1], axis=1)
    expected = others.T @ (others - by_point @ np.linalg.lstsq(by_point, others)[0])
    system, scale = linear_system(problem), np.sqrt(np.outer(*[expected.diagonal()] * 2))
    found = np.column_stack([system.dense(), system.gradient])
    np.testing.assert_allclose(found / scale[:-1], (expected / scale)[:-1], atol=1e-5)


@pytest.mark.usefixtures("_linear_solver")
@pytest.mark.parametrize("extra", CHAINS.values(), ids=CHAINS)
def test_the_solver_recovers_every_block(extra):
    true = truth(extra)
    problem = disturbed(true)
    assert solver.solve(replace(problem), 0) > 100
    assert solver.solve(problem, 30, 1e-10) < 1e-4
    for found, block in zip(problem.parameter_blocks(), true.parameter_blocks(), strict=True):
        np.testing.assert_allclose(found.value, block.value, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(problem.xyz, XYZ, atol=1e-4)


def test_threads_share_the_points_of_a_chain_by_observation(monkeypatch):
    monkeypatch.setattr(reduced_system, "_MIN_OBSERVATIONS", 0)
    problem = disturbed(truth([RIG, VELOCITY]))
    assert solver.solve(problem, 30, 1e-10, threaded=True) < 1e-4


@pytest.mark.parametrize("metric", [False, True])
def test_the_aligned_gauge_scales_a_free_rig_and_takes_its_scale_from_a_fixed_one(metric):
    rig = replace(RIG, owner=np.full((2, 6), FIXED)) if metric else RIG
    problem = truth([rig], Gauge(6, np.arange(6), 10.0))
    problem.pose, problem.xyz = FRAMES * [1, 1, 1, 1.05], 1.05 * XYZ
    solver.solve(problem, 30, 1e-10)
    assert solver.solve(replace(problem), 0) < 1e-4
    scale = 1 if metric else 1.05
    np.testing.assert_allclose(problem.extra_blocks[0].value, RIG.value * [1, 1, 1, scale], atol=1e-4)
    np.testing.assert_allclose(
        *(np.diff(centres(p), axis=0) for p in (problem.pose, FRAMES * [1, 1, 1, scale])), atol=1e-4
    )


def test_no_step_leads_to_a_value_that_its_block_refuses():
    problem = truth([READOUT.with_value(-READOUT.value)])
    problem.extra_blocks = [READOUT]
    solver.solve(problem, 30)
    assert (problem.extra_blocks[0].value >= 0).all()


def test_a_prior_can_hold_a_new_block():
    class ReadoutPrior:
        def residuals(self, pose, intrinsics, readout):
            first = 6 * len(pose) + NUM_PARAMS * len(intrinsics)
            return PriorResiduals((readout[1] - 0.021) / 1e-7, np.array([[first + 1]]), np.array([[1e7]]))

    problem = replace(truth([READOUT]), priors=[ReadoutPrior()])
    solver.solve(problem, 30, 1e-10)
    assert problem.extra_blocks[0].value[1, 0] == pytest.approx(0.021, abs=1e-6)
