import numpy as np
import pycolmap
import pytest

from covimap.nodes.sfm.geometry.adjustment import covariance, solver
from covimap.nodes.sfm.geometry.adjustment.covariance import bound_95, deviations
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem, TrackObservations
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, FOCAL, NUM_PARAMS
from covimap.nodes.sfm.geometry.cameras.models import to_camera
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.tools.synthetic.paths import orbit
from tests.nodes.sfm.geometry.truth import PINHOLE, SIZE, cloud, seen

POSES, XYZ = orbit(8, 10, 3, degrees=150), cloud(60, (0, 180), (1, 4))


def solved(moving):
    """With noise of 1 px, a free focal length and radial term, and a loss that is all but squares."""
    point, image = np.nonzero(np.random.default_rng(0).random((len(XYZ), len(POSES))) < 0.85)
    xy = np.array([seen(XYZ, pose, noise_px=1, seed=n) for n, pose in enumerate(POSES)], np.float32)[image, point]
    start = np.searchsorted(point, np.arange(len(XYZ) + 1))
    observations = TrackObservations(start, image.astype(np.int32), xy, np.ones(len(xy), np.float32))
    owner = np.full((1, NUM_PARAMS), FIXED)
    owner[0, [FOCAL, DISTORTION]] = 0
    cameras = np.zeros(len(POSES), int), PINHOLE[None].copy(), owner
    problem = Problem(POSES.copy(), *cameras, XYZ.copy(), observations, Gauge(moving, depth=10), 1e4)
    solver.solve(problem, 20, 1e-9)
    return problem


def colmap_covariance(problem):
    model, seen = pycolmap.Reconstruction(), problem.observations
    params = to_camera(problem.intrinsics[0], "SIMPLE_RADIAL").params
    camera = pycolmap.Camera(camera_id=1, model="SIMPLE_RADIAL", width=SIZE[0], height=SIZE[1], params=params)
    model.add_camera_with_trivial_rig(camera)
    config, feature = pycolmap.BundleAdjustmentConfig(), np.zeros(len(seen.image), int)
    for n, pose in enumerate(problem.pose):
        own = seen.image == n
        feature[own] = np.arange(own.sum())
        image = pycolmap.Image(name=str(n), keypoints=seen.xy[own].astype(float), camera_id=1, image_id=n + 1)
        model.add_image_with_trivial_frame(image, pycolmap.Rigid3d(pose))
        config.add_image(n + 1)
        if n >= problem.gauge.moving:
            config.set_constant_rig_from_world_pose(n + 1)
    for point, xyz in enumerate(problem.xyz):
        rows = range(seen.start[point], seen.start[point + 1])
        model.add_point3D(xyz, pycolmap.Track([pycolmap.TrackElement(seen.image[o] + 1, feature[o]) for o in rows]))
    adjuster = pycolmap.create_default_ceres_bundle_adjuster(pycolmap.BundleAdjustmentOptions(), config, model)
    return pycolmap.estimate_ba_covariance(pycolmap.BACovarianceOptions(), model, adjuster), model


def test_the_covariance_of_poses_and_lens_is_colmaps():
    problem = solved(moving=6)
    ours, (theirs, model) = deviations(problem), colmap_covariance(problem)
    for n, pose in enumerate(problem.pose[:6]):
        # Ceres turns a quaternion by twice its step, on the left, and keeps the translation apart.
        back, across = pose[:, :3].T, np.cross(np.eye(3), pose[:, 3])
        to_ours = np.block([[-2 * back, 0 * back], [-2 * back @ across, -back]])
        expected = to_ours @ theirs.get_cam_cov_from_world(n + 1) @ to_ours.T
        columns, scale = np.vstack([ours.turn[n], ours.shift[n]]), np.sqrt(np.outer(*[expected.diagonal()] * 2))
        np.testing.assert_allclose(columns @ columns.T / scale, expected / scale, atol=1e-3)
    intrinsics = np.sqrt(theirs.get_other_params_cov(model.cameras[1].params).diagonal())
    np.testing.assert_allclose([ours.of_param(FOCAL)[0], ours.of_param(DISTORTION)[0]], intrinsics, rtol=1e-3)


def test_a_floating_model_has_no_uncertainty_as_a_whole():
    shift = deviations(solved(moving=8)).shift
    arms = centres(POSES) - centres(POSES).mean(axis=0)
    assert np.abs(shift.mean(axis=0)).max() < 1e-9 < np.abs(shift).max()
    assert np.abs(np.einsum("ni,nik->k", arms, shift)).max() < 0.05 * np.abs(shift).max()


def test_the_draws_of_a_large_model_give_the_exact_bounds(monkeypatch):
    problem = solved(moving=8)
    exact = deviations(problem)
    monkeypatch.setattr(covariance, "_EXACT_UP_TO", 0)
    drawn = deviations(problem)
    np.testing.assert_allclose(bound_95(drawn.shift), bound_95(exact.shift), rtol=0.2)
    np.testing.assert_allclose(drawn.of_param(FOCAL), exact.of_param(FOCAL), rtol=0.2)


@pytest.mark.parametrize("axes", [(1, 1, 1), (1, 0.3, 0.1), (1, 0, 0)])
def test_the_bound_holds_95_percent(axes):
    lengths = np.linalg.norm(np.random.default_rng(0).normal(0, axes, (50_000, 3)), axis=1)
    assert np.mean(lengths < bound_95(np.diag(axes)[None])) == pytest.approx(0.95, abs=0.006)
