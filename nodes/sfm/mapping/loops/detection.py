"""The paper's error detection: do two registered images stand where their matches say?"""

import numpy as np

from covimap.nodes.sfm.geometry.estimators.relative_pose import off_plane
from covimap.nodes.sfm.geometry.transforms import unit
from covimap.nodes.sfm.mapping.options import LoopOptions
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_TIED_SHARE = 0.2  # of a pair's matches; a few shared points can be chance
_ROTATION_BASELINE = 0.01  # of the depth: half a degree of parallax, which is the error allowed for a ray
_MIN_DEPTHS = 10  # as many as XRSfM asks of shared points
_MAX_TRANSFER_PX = 12.0  # COLMAP's limit for registering


def shared_points(scene: Reconstruction, first: int, second: int) -> int:
    """How many of the pair's matches lie in one track."""
    p, q = scene.arrays.point[scene.arrays.target[scene.pairs[first][second]]].reshape(-1, 2).T
    return int(np.count_nonzero((p == q) & (p >= 0)))


def are_tied(scene: Reconstruction, first: int, second: int, options: LoopOptions) -> bool:
    return shared_points(scene, first, second) >= max(
        options.max_shared_points, _TIED_SHARE * scene.inlier_count(first, second)
    )


def disagree(scene: Reconstruction, first: int, second: int, options: LoopOptions) -> bool:
    if are_tied(scene, first, second, options):
        return False
    f, g = scene.matches(first, second)
    transfers = np.concatenate([transfer_errors(scene, f, g), transfer_errors(scene, g, f)])
    if len(transfers) >= _MIN_DEPTHS and np.median(transfers) > _MAX_TRANSFER_PX:  # V cannot see scale
        return True
    baseline = scene.centre(second) - scene.centre(first)
    if np.linalg.norm(baseline) < _ROTATION_BASELINE * scene.depth(first):
        return False
    r1, r2, t = world_rays(scene, f), world_rays(scene, g), unit(baseline)
    sine = np.maximum(np.linalg.norm(np.cross(t, r2), axis=1), 1e-9)
    bound = np.radians(options.baseline_error_deg) / sine + np.radians(options.ray_error_deg)
    return bool(np.mean(np.abs(off_plane(t, r1, r2)) <= bound) < options.min_agreeing_share)


def find_disagreeing_neighbours(scene: Reconstruction, image: int, options: LoopOptions) -> list[int]:
    return [other for other in scene.neighbours(image, scene.model_of(image)) if disagree(scene, image, other, options)]


def world_rays(scene: Reconstruction, features: np.ndarray) -> np.ndarray:
    """Unit rays (n, 3) of features of one image."""
    return scene.bearings(features) @ scene.arrays.pose[scene.arrays.image[features[0]], :, :3]


def transfer_errors(scene: Reconstruction, f: np.ndarray, g: np.ndarray) -> np.ndarray:
    """Errors, at features `f` of one image, of the points of their matches `g`."""
    points = scene.arrays.point[g]
    return scene.errors(f[points >= 0], points[points >= 0])
