"""Which way is up in a model that has no GPS, and where its subject is."""

import numpy as np

from covimap.protocol.snapshot import ModelSnapshot

_TILT_WEIGHT = 0.02
_DEPTH_WEIGHT = 0.05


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


def subject_of(model: ModelSnapshot) -> np.ndarray:
    """Return the point (3,) that the cameras look at: the one nearest to all their optical axes.

    Axes that are parallel or diverge meet nowhere, so each also votes weakly for its place at the depth of its scene.
    """
    images = [image for image in model.images if len(image.points)] or model.images
    places, forward = np.array([i.centre for i in images]), np.array([i.cam_from_world[2, :3] for i in images])
    depths = np.array(
        [
            np.median(model.xyz[i.points] @ i.cam_from_world[2, :3] + i.cam_from_world[2, 3]) if len(i.points) else 0.0
            for i in images
        ]
    )
    weights = np.eye(3) - (1 - _DEPTH_WEIGHT) * forward[:, :, None] * forward[:, None, :]
    return np.linalg.solve(weights.sum(axis=0), np.einsum("nij,nj->i", weights, places + depths[:, None] * forward))
