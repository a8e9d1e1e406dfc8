"""Write camera paths in the TUM and KITTI formats. Both hold `world_from_cam`."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.stored.exports.namespace import Namespace
from covimap.nodes.stored.exports.rigs import rig_paths
from covimap.protocol.names import shortened
from covimap.protocol.snapshot import ModelSnapshot, PosedImage


def trajectories(models: list[ModelSnapshot]) -> dict[str, list[PosedImage]]:
    """Return each model's paths by file stem, its longest first: of each rig, other stream, and the other photos."""
    paths: dict[str, list[PosedImage]] = {}
    stems = Namespace()
    for number, model in enumerate(models):
        groups: dict[str, list[PosedImage]] = {}
        of_rigs, others = rig_paths(model)
        for image in others:
            groups.setdefault(image.stream or "", []).append(image)
        named = [*(("rig", path) for path in of_rigs), *groups.items()]
        for stream, images in sorted(named, key=lambda group: -len(group[1])):
            stem = shortened(stream.replace("/", "_") or "photos", 200) + (f"-{number}" if number else "")
            paths[stems.choose(stem)] = images
    return paths


def _world_from_cam(images: list[PosedImage]) -> np.ndarray:
    return np.array([np.column_stack([image.cam_from_world[:, :3].T, image.centre]) for image in images])


def write_tum(images: list[PosedImage], path: Path) -> None:
    """Write rows of `time tx ty tz qx qy qz qw`. Unless all photos have times, their ids stand for those."""
    timed = all(image.time is not None for image in images)
    images = sorted(images, key=lambda image: image.time or 0) if timed and not images[0].stream else images
    poses, times = _world_from_cam(images), np.array([image.time if timed else image.id for image in images], float)
    np.savetxt(path, np.column_stack([times, poses[:, :, 3], Rotation.from_matrix(poses[:, :, :3]).as_quat()]), "%.9f")


def write_kitti(images: list[PosedImage], path: Path) -> None:
    """Write rows of 3 x 4 numbers. The format has no times, so it does not show where a frame is missing."""
    np.savetxt(path, _world_from_cam(images).reshape(-1, 12), "%.12e")
