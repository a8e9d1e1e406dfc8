"""Diagnose why a stream's frames get no pose, or a poor one."""

from collections import Counter

import numpy as np

from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.tables import Obstacle

# The extent of the camera's path, as a share of the scene's depth. These only choose the advice, and were not fitted.
_STANDING = 0.1
_ON_THE_SPOT = 0.5
_MOSTLY_TURNING = 4.0  # radians turned for each scene depth travelled


def main_obstacle(scene: Reconstruction, images: np.ndarray, posed: np.ndarray) -> Obstacle:
    """Return the main obstacle of a stream's described frames `images`, in order, of which `posed` have a pose."""
    if not len(images):
        return "few_features"
    obstacles = Counter(scene.pending[image] for image in np.setdiff1d(images, posed).tolist())
    if not len(posed) and (len(images) <= 2 or obstacles["no_parallax"]):
        return "no_parallax"
    if len(posed) and _lacks_parallax(scene, posed):
        return "no_parallax"
    return obstacles.most_common(1)[0][0] if obstacles else ""


def _lacks_parallax(scene: Reconstruction, posed: np.ndarray) -> bool:
    poses = scene.arrays.pose[posed[scene.arrays.model[posed] == scene.arrays.model[posed[0]]]]
    path = centres(poses) / scene.depth(int(posed[0]))
    extent, travel = np.linalg.norm(np.ptp(path, axis=0)), np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    turn = np.linalg.norm(np.diff(poses[:, :, :3], axis=0), axis=(1, 2)).sum() / np.sqrt(2)
    return bool(extent < _STANDING or (extent < _ON_THE_SPOT and turn > _MOSTLY_TURNING * travel))
