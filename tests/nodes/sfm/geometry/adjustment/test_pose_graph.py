import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.adjustment import pose_graph
from covimap.nodes.sfm.geometry.transforms import Similarity, angle_deg

COUNT = 40
_ANGLES = np.linspace(0, 2 * np.pi, COUNT)
POSITIONS = 10 * np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), np.zeros(COUNT)])


def corrections(scale=1.0, turn=(0, 0, 0), shift=(0, 0, 0), fixed=1):
    """For a ring whose last node should be stretched, turned and shifted so about the first."""
    measured = Similarity(np.ones(COUNT), np.tile(np.eye(3), (COUNT, 1, 1)), np.zeros((COUNT, 3)))
    measured.scale[-1], measured.rotation[-1] = scale, Rotation.from_rotvec(turn).as_matrix()
    measured.translation[-1] = POSITIONS[0] + shift - measured.points(POSITIONS)[-1]
    edges = pose_graph.Edges(np.arange(COUNT), (np.arange(COUNT) + 1) % COUNT, measured, np.ones(COUNT))
    return pose_graph.optimise(POSITIONS, np.full(COUNT, 5.0), edges, np.arange(COUNT) < fixed)


@pytest.mark.parametrize("fixed", [1, 10])
def test_the_pose_graph_spreads_a_loops_error_evenly_over_the_free_nodes(fixed):
    corrected = corrections(shift=(0, 0, 2), fixed=fixed).points(POSITIONS)
    np.testing.assert_allclose(corrected[:fixed], POSITIONS[:fixed], atol=1e-3)
    assert corrected[-1, 2] == pytest.approx(2, abs=0.1)
    assert np.abs(np.diff(corrected[:, 2])).max() < 0.25


def test_errors_of_scale_and_rotation_are_spread_too():
    found = corrections(scale=1.3, turn=(0, 0, 0.2))
    assert found.scale[-1] == pytest.approx(1.3, abs=0.03)
    assert angle_deg(found.rotation[-1]) == pytest.approx(np.degrees(0.2), abs=1)
    assert np.abs(np.diff(np.log(found.scale))).max() < 0.03
