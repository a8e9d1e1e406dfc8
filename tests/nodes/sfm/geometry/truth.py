"""Small geometric problems whose answers are known."""

import numba
import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences
from covimap.nodes.sfm.geometry.transforms import Similarity, angle_deg, centres, unit

SIZE = 1000, 750
PINHOLE = plain_intrinsics("SIMPLE_PINHOLE", 800, *SIZE)
FISHEYE = plain_intrinsics("OPENCV_FISHEYE", 200, *SIZE)
SIMILARITY = Similarity(np.asarray(2.5), Rotation.from_rotvec([0.3, -1, 2]).as_matrix(), np.array([1.0, 2, 3]))


def pose_at(centre, turn=(0, 0, 0)):
    rotation = Rotation.from_rotvec(turn).as_matrix()
    return np.column_stack([rotation, -rotation @ centre])


def in_camera(pose, xyz):
    return xyz @ pose[:, :3].T + pose[:, 3]


def in_world(pose, local):
    return (local - pose[:, 3]) @ pose[:, :3]


def cloud(count, off_axis_deg=(0, 28), distances=(5, 15), seed=0):
    """Points round the z axis, as seen from the origin."""
    random = np.random.default_rng(seed)
    z, around = random.uniform(*np.sort(np.cos(np.radians(off_axis_deg))), count), random.uniform(0, 2 * np.pi, count)
    rays = np.column_stack([np.sqrt(1 - z**2) * np.cos(around), np.sqrt(1 - z**2) * np.sin(around), z])
    return rays * random.uniform(*distances, (count, 1))


def plane(count):
    """Of a wall that leans a little, about 10 in front of the origin."""
    rays = cloud(count)
    return rays * (10 / (rays @ [0.1, 0.05, 1]))[:, None]


def seen(xyz, pose, intrinsics=PINHOLE, noise_px=0.3, wrong=0, seed=0):
    """Pixels, of which the first `wrong` lie anywhere."""
    random = np.random.default_rng([seed, 1])
    xy = pixels(intrinsics, in_camera(pose, xyz)) + random.normal(0, noise_px, (len(xyz), 2))
    xy[:wrong] = random.uniform(0, 1, (wrong, 2)) * SIZE
    return xy


def rays(xyz, pose, noise_rad=3e-4, wrong=0, seed=0):
    """Bearings, of which the first `wrong` belong to other points."""
    found = unit(unit(in_camera(pose, xyz)) + np.random.default_rng([seed, 2]).normal(0, noise_rad, xyz.shape))
    found[:wrong] = np.roll(found[:wrong], 1, axis=0)
    return found


def correspondences(xyz, xy, noise=1.0):
    rows = np.arange(len(xyz))
    return Correspondences(rows, rows, xyz, xy.astype(np.float32), np.full(len(xyz), 1 / noise, np.float32))


def is_near(pose, truth, distance=0.02, degrees=0.1):
    turn = angle_deg(pose[:, :3] @ truth[:, :3].T)
    return np.linalg.norm(centres(pose) - centres(truth)) < distance and turn < degrees


def from_python(inner):
    """Only compiled code can call an `inner` function."""
    return numba.njit(lambda *arguments: inner(*arguments))


def differences(function, at, step=1e-6):
    """The derivatives of a function by each element of `at`, along a last axis."""
    return np.stack([(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(len(at))], axis=-1)
