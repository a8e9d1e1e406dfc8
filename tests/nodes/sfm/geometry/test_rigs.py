from dataclasses import replace

import numpy as np
import pytest

from covimap.nodes.sfm.geometry.adjustment.priors.centres import CentresPrior
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem, TrackObservations
from covimap.nodes.sfm.geometry.adjustment.rig_problem import tie, untie
from covimap.nodes.sfm.geometry.adjustment.solver import solve
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.estimators.hand_eye import relate_by_motion
from covimap.nodes.sfm.geometry.rigs import fit_rigs
from covimap.nodes.sfm.geometry.transforms import Similarity, centres, compose, stepped
from covimap.protocol.rigs import RigSlot, Sensor
from covimap.tools.synthetic.paths import circuit, orbit
from tests.nodes.sfm.geometry.truth import PINHOLE, cloud, pose_at

PATH, SECOND = orbit(12, 10, 3, degrees=200), pose_at([0.8, 0.1, -0.2], [0.05, -0.1, 0.2])
POSES = np.concatenate([PATH, compose(SECOND, PATH)])
ELSEWHERE = Similarity(np.asarray(3.0), pose_at([0, 0, 0], [1, 2, 0.5])[:, :3], np.array([5.0, 0, 1]))


def slots(**second):
    first = Sensor("a", "rig", 0, tuple(np.eye(3, 4).ravel()) if "cam_from_rig" in second else ())
    return [RigSlot(sensor, str(n)) for sensor in (first, Sensor("b", "rig", 1, **second)) for n in range(12)]


def test_a_rig_is_calibrated_despite_a_frame_that_does_not_fit_and_one_that_lacks_an_image():
    poses, listed = POSES.copy(), slots(baseline_m=2.0)
    poses[15], listed[4] = poses[16], None
    fit = fit_rigs(poses, listed, 10)
    np.testing.assert_allclose(fit.cam_from_rig[1], SECOND, atol=1e-9)
    assert np.flatnonzero(fit.misfits).tolist() == [15] and np.flatnonzero(~fit.tied).tolist() == [3, 4, 15, 16]
    assert fit.metres_per_unit == pytest.approx(2 / np.linalg.norm(SECOND[:, 3]))


def test_cameras_that_are_out_of_step_are_not_tied_and_give_no_scale():
    fit = fit_rigs(np.concatenate([PATH, np.roll(POSES[12:], 1, axis=0)]), slots(baseline_m=2.0), 10)
    assert not fit.tied.any() and fit.misfits[12:].all() and fit.metres_per_unit is None


@pytest.mark.parametrize(("given", "held"), [(SECOND * [1, 1, 1, 2], True), (SECOND * [1, 1, 1, -2], False)])
def test_a_given_rig_is_held_only_if_the_images_agree(given, held):
    fit = fit_rigs(POSES, slots(cam_from_rig=tuple(given.ravel())), 10)
    assert (fit.held[1], fit.refuted[1]) == (held, not held)
    assert fit.metres_per_unit == (pytest.approx(2) if held else None)


def test_a_tied_problem_calibrates_the_rig_and_keeps_the_priors_on_its_images():
    xyz, random = cloud(30, (0, 180), (1, 4)), np.random.default_rng(0)
    xy = np.concatenate([pixels(PINHOLE, POSES[:, :, :3] @ point + POSES[:, :, 3]) for point in xyz])
    seen = TrackObservations(24 * np.arange(31), np.tile(np.arange(24, dtype=np.int32), 30), xy, np.ones(720, "f4"))
    start, owner = stepped(POSES, random.normal(0, 0.003, (24, 6))), np.full((1, NUM_PARAMS), FIXED)
    problem = Problem(start, np.zeros(24, int), np.array([PINHOLE]), owner, xyz, seen, Gauge(24), 100.0)
    problem = replace(problem, priors=[CentresPrior(np.arange(12, 24), centres(POSES[12:]), np.full(12, 0.01))])
    fit = fit_rigs(start, slots(), 10)
    tied = tie(problem, np.tile(np.arange(12), 2), np.repeat([0, 1], 12), fit.cam_from_rig, np.array([False, True]))
    assert solve(tied, 20, 1e-12) < 1e-3
    untie(tied, problem)
    np.testing.assert_allclose(problem.pose, POSES, atol=1e-4)


@pytest.mark.parametrize(
    ("path", "given", "determined"),
    [(PATH, None, True), (circuit(12, 2, 0.3), None, False), (circuit(12, 2, 0.3)[[0] * 12], SECOND, False)],
)
def test_motion_relates_two_models_only_if_it_turns_enough(path, given, determined):
    second = compose(SECOND, path)
    found = relate_by_motion(path, ELSEWHERE.poses(second), 10, given)
    assert (found is not None) == determined
    if found:
        np.testing.assert_allclose(found.poses(ELSEWHERE.poses(second)), second, atol=1e-4)
