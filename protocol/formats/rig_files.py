"""Read the file of `--rig-config`: COLMAP's rig configuration or Kalibr's camchain."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from covimap.protocol.cameras import FISHEYE, Camera
from covimap.protocol.formats.pose_files import rigid
from covimap.protocol.formats.text import TextFile

_KALIBR_MODELS = {"radtan": "OPENCV", "equidistant": FISHEYE, "none": "PINHOLE"}


@dataclass(frozen=True)
class ListedSensor:
    """A camera of rig number `rig`, which any of its `names` may stand for. `cam_from_rig` is (3, 4), in metres."""

    names: tuple[str, ...]
    rig: int
    cam_from_rig: np.ndarray | None
    camera: Camera | None


def read_rig_file(path: str | os.PathLike[str]) -> list[ListedSensor]:
    import yaml  # type: ignore[import-untyped]

    file = TextFile(path)
    try:
        if file.text.lstrip().startswith("["):
            return [sensor for number, rig in enumerate(json.loads(file.text)) for sensor in _colmap(number, rig)]
        return _kalibr(yaml.safe_load(file.text.replace("%YAML:1.0", "")))  # OpenCV's header is not YAML
    except (json.JSONDecodeError, yaml.YAMLError) as error:
        raise file.error(f"is cut short, or is neither JSON nor YAML: {' '.join(str(error).split())}") from None
    except KeyError as error:
        raise file.error(f"an entry lacks the key {error}") from None
    except (TypeError, AttributeError, IndexError):
        raise file.error("is neither COLMAP's rig configuration nor Kalibr's camchain") from None
    except ValueError as error:
        raise file.error(str(error)) from None


def _pose(matrix: Any, name: str) -> np.ndarray:
    try:
        return rigid(np.array(matrix, float).reshape(-1, 4)[[0, 1, 2]])
    except ValueError as error:
        raise ValueError(f"the pose of {name} {error}") from None


def _colmap(number: int, rig: dict[str, Any]) -> list[ListedSensor]:
    from scipy.spatial.transform import Rotation

    found, calibrated = [], all("cam_from_rig_rotation" in entry or entry.get("ref_sensor") for entry in rig["cameras"])
    for entry in sorted(rig["cameras"], key=lambda entry: not entry.get("ref_sensor")):
        name, pose, camera = entry["image_prefix"].rstrip("/"), None, None
        if calibrated:
            rotation = Rotation.from_quat(entry.get("cam_from_rig_rotation", [1, 0, 0, 0]), scalar_first=True)
            pose = _pose(
                np.column_stack([rotation.as_matrix(), entry.get("cam_from_rig_translation", [0, 0, 0])]), name
            )
        if "camera_model_name" in entry:
            params = entry.get("camera_params", ())
            params = params.split(",") if isinstance(params, str) else params
            camera = Camera(entry["camera_model_name"], tuple(map(float, params)))
        found.append(ListedSensor((name,), number, pose, camera))
    return found


def _kalibr(chain: dict[str, Any]) -> list[ListedSensor]:
    found, cam_from_rig = list[ListedSensor](), np.eye(4)
    while (name := f"cam{len(found)}") in chain or not found:
        entry = chain[name]
        if found:
            cam_from_rig = np.vstack([_pose(entry["T_cn_cnm1"], name), [0, 0, 0, 1]]) @ cam_from_rig
        names = tuple(filter(None, (entry.get("rostopic"), name)))
        found.append(ListedSensor(names, 0, cam_from_rig[:3], _kalibr_camera(entry, name)))
    return found


def _kalibr_camera(entry: dict[str, Any], name: str) -> Camera | None:
    if "intrinsics" not in entry:
        return None
    kind, distortion = entry.get("camera_model", "pinhole"), entry.get("distortion_model", "none")
    if kind != "pinhole" or distortion not in _KALIBR_MODELS:
        raise ValueError(f"{name} is {kind}-{distortion}, not pinhole; remove its `intrinsics` to have it calibrated")
    fx, fy, cx, cy = map(float, entry["intrinsics"])
    terms = map(float, entry["distortion_coeffs"] if distortion != "none" else ())
    return Camera(_KALIBR_MODELS[distortion], (fx, fy, cx + 0.5, cy + 0.5, *terms))  # Kalibr's first pixel is at 0
