"""Read the file of `--poses`: a COLMAP model, nerfstudio's transforms.json or a TUM trajectory."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from covimap.protocol.cameras import FISHEYE, MODELS, PANORAMA, Camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.formats.colmap_models import read_model
from covimap.protocol.formats.text import TextFile, quoted

if TYPE_CHECKING:
    import pycolmap

_OPENCV_FROM_OPENGL = np.diag([1.0, -1.0, -1.0])
_ROTATION_ERROR = 1e-2  # of a matrix or a quaternion that was written with few digits


@dataclass(frozen=True)
class ListedPose:
    """`cam_from_world` (3, 4) of the image with this `name`, which in a trajectory is its time.

    `camera` is for an image of `size`, which is (0, 0) if the file does not say.
    """

    name: str
    cam_from_world: np.ndarray
    camera: Camera | None = None
    size: tuple[int, int] = (0, 0)


def read_poses(path: str | os.PathLike[str]) -> tuple[list[ListedPose], bool]:
    """Return the poses, and whether they are a trajectory. Raises CovimapError with the file and the cause."""
    path = Path(path)
    path = path / "transforms.json" if (path / "transforms.json").is_file() else path
    timed = False
    if path.is_dir() or path.name in ("images.bin", "images.txt", "cameras.bin", "cameras.txt"):
        folder = path if path.is_dir() else path.parent
        poses = list(colmap_poses(read_model(folder), folder))
    elif (file := TextFile(path)).text.lstrip().startswith("{"):
        poses = list(_nerfstudio(file))
    else:
        poses, timed = list(_tum(file)), True
    if not poses:
        raise CovimapError(f"{path}: holds no poses")
    seen: set[str] = set()
    for pose in poses:
        if pose.name in seen:
            raise CovimapError(f"{path}: {quoted(pose.name)} has two poses")
        seen.add(pose.name)
    return poses, timed


def rigid(matrix: np.ndarray) -> np.ndarray:
    """Return a transform (3, 4) with an exact rotation. Raises ValueError with the cause if it is not rigid."""
    if not np.isfinite(matrix).all():
        raise ValueError("has numbers that are not finite")
    left, sizes, right = np.linalg.svd(matrix[:, :3])
    if np.abs(sizes - 1).max() > _ROTATION_ERROR:
        raise ValueError("is no rotation: it scales or shears")
    if np.linalg.det(matrix[:, :3]) < 0:
        raise ValueError("is no rotation: it mirrors, as after one axis alone is reversed")
    return matrix if np.abs(sizes - 1).max() < 1e-12 else np.column_stack([left @ right, matrix[:, 3]])


def _inverse(matrix: np.ndarray) -> np.ndarray:
    return np.column_stack([matrix[:, :3].T, -matrix[:, :3].T @ matrix[:, 3]])


def colmap_poses(model: "pycolmap.Reconstruction", folder: Path) -> Iterator[ListedPose]:
    for image in (model.images[number] for number in sorted(model.reg_image_ids())):
        known = model.cameras[image.camera_id]
        try:
            pose = rigid(image.cam_from_world().matrix())
        except ValueError as error:
            raise CovimapError(f"{folder}: the pose of {quoted(image.name)} {error}") from None
        try:
            camera = Camera(known.model.name, tuple(known.params.tolist()))
        except ValueError as error:
            raise CovimapError(f"{folder}: the camera of {quoted(image.name)}: {error}") from None
        yield ListedPose(image.name, pose, camera, (known.width, known.height))


def _nerfstudio(file: TextFile) -> Iterator[ListedPose]:
    try:
        scene = json.loads(file.text)
    except json.JSONDecodeError as error:
        raise file.error(f"is cut short, or is not JSON: {error.msg}", error.lineno) from None
    if not isinstance(frames := scene.get("frames"), list):
        raise file.error("has no list `frames`, as nerfstudio's transforms.json has")
    for number, frame in enumerate(frames):
        if not (isinstance(frame, dict) and isinstance(name := frame.get("file_path"), str)):
            raise file.error(f"frame {number} has no `file_path`")
        try:
            matrix = np.array(frame.get("transform_matrix"), float)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        if matrix.shape not in ((3, 4), (4, 4)):
            raise file.error(f"the `transform_matrix` of {quoted(name)} is not 4 x 4 numbers")
        try:
            pose = _OPENCV_FROM_OPENGL @ _inverse(rigid(matrix[:3]))
        except ValueError as error:
            raise file.error(f"the `transform_matrix` of {quoted(name)} {error}") from None
        try:
            yield ListedPose(name.removeprefix("./"), pose, *_nerfstudio_camera(scene | frame))
        except (TypeError, ValueError) as error:
            raise file.error(f"the camera of {quoted(name)}: {error}") from None


def _nerfstudio_camera(keys: dict[str, Any]) -> tuple[Camera | None, tuple[int, int]]:
    if not {"fl_x", "w", "h"} <= keys.keys() or keys.get("camera_model") == PANORAMA:
        return None, (0, 0)
    size = int(keys["w"]), int(keys["h"])
    values = {"fx": keys["fl_x"], "fy": keys.get("fl_y", keys["fl_x"]), "cx": size[0] / 2, "cy": size[1] / 2} | keys
    distorted = any(keys.get(name) for name in ("k1", "k2", "p1", "p2"))
    model = "FULL_OPENCV" if keys.get("k3") else "OPENCV" if distorted else "PINHOLE"
    model = FISHEYE if keys.get("camera_model") == FISHEYE else model
    return Camera(model, tuple(float(values.get(name, 0)) for name in MODELS[model])), size


def _tum(file: TextFile) -> Iterator[ListedPose]:
    from scipy.spatial.transform import Rotation

    for number, line in file.lines.items():
        if line.lstrip().startswith("#"):
            continue
        name, *cells = line.replace(",", " ").split() or [""]
        try:
            values = np.array(cells, float)
        except ValueError:
            if number == min(file.lines) and len(file.lines) > 1:  # a header
                continue
            values = np.zeros(0)
        if len(values) != 7:
            raise file.error(f"{quoted(line)} is not `time tx ty tz qx qy qz qw`", number)
        if not np.isfinite(values).all():
            raise file.error("has numbers that are not finite", number)
        if abs(np.linalg.norm(values[3:]) - 1) > _ROTATION_ERROR:
            raise file.error("is no rotation: the quaternion's length is not 1", number)
        yield ListedPose(name, _inverse(np.column_stack([Rotation.from_quat(values[3:]).as_matrix(), values[:3]])))
