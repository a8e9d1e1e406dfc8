"""Which way is up in a model that has no GPS."""

import numpy as np

from covimap.protocol.snapshot import ModelSnapshot

_TILT_WEIGHT = 0.02


def upright_from_world(model: ModelSnapshot) -> np.ndarray:
    """Return a rotation (3, 3) into a frame with z up, in which the first camera looks along y.

    Photographers keep the horizon level, so up is the direction most nearly square to every camera's x axis. Cameras
    that all face one way leave a choice, which their own up directions settle.
    """
    right, down, forward = np.array([image.cam_from_world[:, :3] for image in model.images]).transpose(1, 0, 2)
    up = np.linalg.eigh(right.T @ right - _TILT_WEIGHT * down.T @ down)[1][:, 0]
    up *= -1 if (down + forward / 2).sum(axis=0) @ up > 0 else 1  # a drone's camera looks straight down
    east = right[0] - (right[0] @ up) * up
    east = east / length if (length := np.linalg.norm(east)) > 1e-6 else down[0]
    return np.array([east, np.cross(up, east), up])
