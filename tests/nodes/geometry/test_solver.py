from copy import deepcopy

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covimap.nodes.geometry.adjustment import pose_graph, solver
from covimap.nodes.geometry.adjustment.priors.lens_terms import LensTermsPrior
from covimap.nodes.geometry.cameras.layout import FOCAL
from covimap.nodes.geometry.cameras.models import terms_of, to_lens
from covimap.nodes.geometry.transforms import Similarity, centres, stepped
from covimap.nodes.mapping.adjustment.part import gather
from covimap.nodes.mapping.map.triangulation import triangulate
from covimap.protocol.cameras import Camera
from covimap.tools.synthetic.paths import street
from tests.nodes.geometry import ceres_reference as ceres
from tests.scenes import WALL, collect, mapped


@pytest.fixture(scope="module")
def mapper():
    return mapped(collect(street(10, 1.5), WALL))


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("model", ["PINHOLE", "SIMPLE_RADIAL", "OPENCV", "OPENCV_FISHEYE"])
def test_our_solver_reaches_what_ceres_reaches(mapper, model, free, iterative, monkeypatch):
    if iterative:
        monkeypatch.setattr(solver, "_DENSE_UP_TO", 0)
    problem, random = gather(mapper.scene, np.arange(2, 9), None, 2.0).problem, np.random.default_rng(0)
    if model == "OPENCV_FISHEYE":  # the series of the tangent makes it nearly a pinhole
        problem.lens[0] = to_lens(Camera(model, (800, 800, 500, 375, 1 / 3, 2 / 15, 17 / 315, 62 / 2835)))
    if free:
        terms = np.array(terms_of(model))
        problem.owner[0, terms] = 0
        problem.priors.append(LensTermsPrior(0 * terms, terms, problem.lens[0, terms], np.full(len(terms), 1e3)))
    problem.pose[:7] = stepped(problem.pose[:7], random.normal(0, 0.002, (7, 6)))
    problem.xyz += random.normal(0, 0.005, problem.xyz.shape)
    problem.lens[0, FOCAL] += 3 * free
    theirs, start = deepcopy(problem), solver.solve(problem, 0)

    our_cost, their_cost = solver.solve(problem, 100, 1e-10), ceres.solve(theirs, [model], 100, 1e-10)
    assert our_cost < start / 5
    assert our_cost == pytest.approx(their_cost, rel=1e-4)
    np.testing.assert_allclose(problem.pose, theirs.pose, atol=2e-3)
    assert problem.lens[0, FOCAL] == pytest.approx(theirs.lens[0, FOCAL], abs=0.5)


def test_a_snapshot_is_dropped_if_its_model_was_disturbed(mapper):
    (model,) = mapper.scene.models
    mapper.adjuster.start(model)
    triangulate(mapper.scene, [3], mapper.options.triangulation)
    assert mapper.background.collect(wait=True)
    mapper.adjuster.start(model)
    mapper.scene.disturb(model)
    assert not mapper.background.collect(wait=True)


def test_a_similarity_moves_poses_with_their_points():
    transform = Similarity(np.asarray(2.5), Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([1.0, 2, 3]))
    poses = street(3, 1.0)
    moved = transform.poses(poses)
    np.testing.assert_allclose(centres(moved), transform.points(centres(poses)), atol=1e-12)
    np.testing.assert_allclose(Similarity.between(poses[0], moved[0], 2.5).poses(poses), moved, atol=1e-12)
    np.testing.assert_allclose(transform.inverse().poses(moved), poses, atol=1e-12)


def test_the_pose_graph_spreads_a_loops_error_evenly():
    count, angles = 40, np.linspace(0, 2 * np.pi, 40)
    positions = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(count)]) * 10
    measured = Similarity(np.ones(count), np.tile(np.eye(3), (count, 1, 1)), np.zeros((count, 3)))
    measured.translation[-1] = 0, 0, 2
    edges = pose_graph.Edges(np.arange(count), (np.arange(count) + 1) % count, measured, np.ones(count))
    corrected = pose_graph.optimise(positions, np.full(count, 5.0), edges, np.arange(count) == 0).points(positions)
    np.testing.assert_allclose(corrected[0], positions[0], atol=1e-3)
    assert corrected[-1, 2] == pytest.approx(2, abs=0.1)
    assert np.abs(np.diff(corrected[:, 2])).max() < 0.25
