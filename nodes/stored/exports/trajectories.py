"""Write camera paths in the TUM and KITTI formats. Both hold `world_from_cam`."""

from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from covimap.nodes.stored.exports.namespace import Namespace
from covimap.protocol.names import shortened
from covimap.protocol.snapshot import ModelSnapshot, PosedImage


def trajectories(models: list[ModelSnapshot]) -> dict[str, list[PosedImage]]:
    """Return a path for each stream and for the photos of each model, by file stem, a model's longest first."""
    paths: dict[str, list[PosedImage]] = {}
    stems = Namespace()
    for number, model in enumerate(models):
        groups: dict[str, list[PosedImage]] = {}
        for image in model.images:
            groups.setdefault(image.stream or "", []).append(image)
        for stream, images in sorted(groups.items(), key=lambda group: -len(group[1])):
            stem = shortened(stream.replace("/", "_") or "photos", 200) + (f"-{number}" if number else "")
            paths[stems.choose(stem)] = images
    return paths


def _world_from_cam(images: list[PosedImage]) -> np.ndarray:
    return np.array([np.column_stack([image.cam_from_world[:, :3].T, image.centre]) for image in images])


def write_tum(images: list[PosedImage], path: Path) -> None:
    """Write rows of `time tx ty tz qx qy qz qw`. A photo's id stands for its time."""
    poses = _world_from_cam(images)
    times = np.array([image.id if image.time is None else image.time for image in images], float)
    np.savetxt(path, np.column_stack([times, poses[:, :, 3], Rotation.from_matrix(poses[:, :, :3]).as_quat()]), "%.9f")


def write_kitti(images: list[PosedImage], path: Path) -> None:
    """Write rows of 3 x 4 numbers. The format has no times, so it does not show where a frame is missing."""
    np.savetxt(path, _world_from_cam(images).reshape(-1, 12), "%.12e")
