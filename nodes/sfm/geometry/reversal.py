"""The depth-reversed twin of a reconstruction, which explains views with little parallax almost as well.

This is the Necker reversal. Under weak perspective the twins are exact, and an adjustment can stall between them,
since the way leads through cameras that all stand on one spot.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, FOCAL
from covimap.nodes.sfm.geometry.transforms import centres, unit

_MAX_DISTANCE = 4.0  # times the usual one, for a camera that the reversal would put beyond infinity


def reversed_cameras(
    pose: np.ndarray, intrinsics: np.ndarray, subject: np.ndarray, zooms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the twin's poses (n, 3, 4) and intrinsics, under which each image shows the point `subject` as before.

    Each camera goes to the other side of the usual line of sight. One that `zooms` (n,) also has its inverse distance
    mirrored in the usual one, and makes up for that with its focal length.
    """
    offsets = centres(pose) - subject
    distance, sight = np.linalg.norm(offsets, axis=1), unit(offsets)
    axis = unit(np.median(sight, axis=0))
    new_sight = 2 * np.outer(sight @ axis, axis) - sight
    usual = np.median(1 / distance)
    factor = np.where(zooms, 1 / (distance * np.maximum(2 * usual - 1 / distance, usual / _MAX_DISTANCE)), 1)

    toward = -np.einsum("nij,nj->ni", pose[:, :, :3], sight)  # the subject, in each camera's frame
    toward[:, :2] /= factor[:, None]  # its pixel stays, under the new focal length
    sight = -np.einsum("nji,nj->ni", pose[:, :, :3], unit(toward))
    turns = Rotation.from_quat(np.column_stack([np.cross(new_sight, sight), 1 + np.sum(new_sight * sight, axis=1)]))
    rotation = pose[:, :, :3] @ turns.as_matrix()
    places = subject + (factor * distance)[:, None] * new_sight
    lenses = intrinsics.copy()
    lenses[:, FOCAL] *= factor
    lenses[zooms, DISTORTION] = 0
    return np.concatenate([rotation, -rotation @ places[:, :, None]], axis=2), lenses
