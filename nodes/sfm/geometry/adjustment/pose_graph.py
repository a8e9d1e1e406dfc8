"""A Sim(3) pose graph, which spreads a loop's error over the keyframes round it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.transforms import Similarity

_ITERATIONS = 15  # a bound on the work; it stops once the steps are small
_SCALE_WEIGHT = 0.3  # one view fixes the scale of the next less well than its direction


@dataclass(frozen=True)
class Edges:
    """Each asks that the correction of node `first` equal `second_from_first` followed by that of node `second`."""

    first: np.ndarray
    second: np.ndarray
    second_from_first: Similarity
    weight: np.ndarray


def optimise(centres: np.ndarray, depths: np.ndarray, edges: Edges, fixed: np.ndarray) -> Similarity:
    """Return a correction for each node at `centres` (n, 3), by Gauss-Newton. Those that are `fixed` (n,) bool stay.

    Position errors count in units of the node's depth.
    """
    count, i, j, measured = len(centres), edges.first, edges.second, edges.second_from_first
    rotation, log_scale, position = np.tile(np.eye(3), (count, 1, 1)), np.zeros(count), centres.copy()
    offset = measured.points(centres[i]) - centres[j]
    eye = np.broadcast_to(np.eye(3), (len(i), 3, 3))
    for _ in range(_ITERATIONS):
        # A node steps by a rotation vector in the world, a log scale and a position: 7 columns.
        arm = np.exp(log_scale[j])[:, None] * np.einsum("nab,nb->na", rotation[j], offset)
        unit = (np.exp(-log_scale[i]) / depths[i])[:, None]
        gap = unit * (position[i] - position[j] - arm)
        turn = rotation[i] @ np.swapaxes(rotation[j] @ measured.rotation, 1, 2)
        stretch = _SCALE_WEIGHT * (log_scale[i] - log_scale[j] - np.log(measured.scale))
        residual = np.column_stack([Rotation.from_matrix(turn).as_rotvec(), stretch, gap])

        by_first, by_second = np.zeros((2, len(i), 7, 7))
        by_first[:, :3, :3], by_second[:, :3, :3] = eye, -turn
        by_first[:, 3, 3], by_second[:, 3, 3] = _SCALE_WEIGHT, -_SCALE_WEIGHT
        by_first[:, 4:, 3], by_second[:, 4:, 3] = -gap, -unit * arm
        by_first[:, 4:, 4:], by_second[:, 4:, 4:] = unit[:, :, None] * eye, -unit[:, :, None] * eye
        by_second[:, 4:, :3] = np.cross(eye, (unit * arm)[:, None, :])

        blocks = np.stack([by_first, by_second], axis=1) * edges.weight[:, None, None, None]
        layout = np.column_stack([i, j]).ravel(), 2 * np.arange(len(i) + 1)
        jacobian = sparse.bsr_array((blocks.reshape(-1, 7, 7), *layout), shape=(7 * len(i), 7 * count)).tocsr()
        system = jacobian.T @ jacobian
        hold = 1e-10 * system.diagonal() + 1e-12
        hold[np.repeat(fixed, 7)] *= 1e14
        gradient = jacobian.T @ (residual * edges.weight[:, None]).ravel()
        step = -spsolve((system + sparse.diags_array(hold)).tocsc(), gradient, "MMD_AT_PLUS_A").reshape(count, 7)

        rotation = Rotation.from_rotvec(step[:, :3]).as_matrix() @ rotation
        log_scale, position = log_scale + step[:, 3], position + step[:, 4:]
        if np.abs(step[:, :4]).max() < 1e-4:
            break
    turned = Similarity(np.exp(log_scale), rotation, np.zeros(3))
    return Similarity(turned.scale, rotation, position - turned.points(centres))
