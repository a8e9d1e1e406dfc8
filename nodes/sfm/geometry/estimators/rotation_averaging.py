"""The rotations of all cameras from those of pairs: a chordal start, then reweighted least squares on the manifold."""

import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.transforms import nearest_rotation

# The loss narrows from where every pair counts to the error of a sound one, so that no early choice is final.
_SCALES_DEG = np.geomspace(30.0, 1.0, 12)


def average_rotations(count: int, pairs: np.ndarray, second_from_first: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return `cam_from_world` rotations (count, 3, 3), the first being the identity, from connected `pairs` (n, 2).

    A pair may occur several times, with rival rotations (n, 3, 3). Those that the others contradict lose their weight.
    """
    first, second = pairs.T
    rotations = _chordal(count, first, second, second_from_first, weight)
    incidence = np.zeros((len(pairs), count))
    incidence[np.arange(len(pairs)), second], incidence[np.arange(len(pairs)), first] = 1, -1
    for scale in np.radians(_SCALES_DEG):
        gap = Rotation.from_matrix(rotations[second].swapaxes(1, 2) @ second_from_first @ rotations[first]).as_rotvec()
        weighted = incidence[:, 1:].T * (weight / (1 + (gap**2).sum(axis=1) / scale**2))
        steps = np.linalg.solve(weighted @ incidence[:, 1:], weighted @ gap)
        rotations[1:] = rotations[1:] @ Rotation.from_rotvec(steps).as_matrix()
    return rotations


def _chordal(count: int, first: np.ndarray, second: np.ndarray, measured: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return rotations (count, 3, 3) by least squares on the matrices' entries (Martinec and Pajdla 2007)."""
    blocks, weight = np.zeros((count, count, 3, 3)), weight[:, None, None]
    for ends in (first, second):
        np.add.at(blocks, (ends, ends), weight * np.eye(3))
    np.add.at(blocks, (second, first), -weight * measured)
    np.add.at(blocks, (first, second), -weight * measured.swapaxes(1, 2))
    system = blocks.swapaxes(1, 2).reshape(3 * count, 3 * count)
    others = np.linalg.solve(system[3:, 3:], -system[3:, :3]).reshape(-1, 3, 3)
    return np.concatenate([np.eye(3)[None], nearest_rotation(others)])
