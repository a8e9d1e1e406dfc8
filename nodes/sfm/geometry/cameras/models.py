"""The table of lens models, and conversions between intrinsics and COLMAP's cameras.

A model is a module with the `NAMES` of the COLMAP models that it serves, simplest first, its `COEFFICIENTS`, the
`PERIOD` after which its plane repeats sideways or 0, and the functions `project`, `by_coefficient` and `bearing`. If
COLMAP's parameters are not entries of the intrinsics, it also has `from_params` and `to_params`.
"""

from types import ModuleType

import numpy as np

from covimap.nodes.sfm.geometry.cameras import equirectangular, fisheye, perspective
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, KIND, READOUT, SIZE
from covimap.protocol import cameras
from covimap.protocol.cameras import Camera

MODELS: tuple[ModuleType, ...] = (perspective, fisheye, equirectangular)

_KINDS = {name: kind for kind, model in enumerate(MODELS) for name in model.NAMES}
_AFFINE = {"f": FOCAL, "fx": FOCAL, "fy": ASPECT, "cx": CX, "cy": CY}


def params_of(model: str) -> list[int]:
    """Return the place in a row of intrinsics of each parameter of a COLMAP model."""
    places = _AFFINE | {name: DISTORTION + n for n, name in enumerate(MODELS[_KINDS[model]].COEFFICIENTS)}
    return [places[name] for name in cameras.MODELS[model] if name in places]


def plain_intrinsics(model: str, focal_px: float, width: int, height: int) -> np.ndarray:
    """Return intrinsics with a central principal point, square pixels and no distortion."""
    if not params_of(model):
        return to_intrinsics(Camera(model, (width, height)))
    intrinsics = np.zeros(SIZE)
    intrinsics[[FOCAL, ASPECT, CX, CY, KIND]] = focal_px, 1, width / 2, height / 2, _KINDS[model]
    return intrinsics


def with_focal(intrinsics: np.ndarray, focal_px: float) -> np.ndarray:
    """Return a copy with this focal length and without distortion, which would not suit it."""
    intrinsics = intrinsics.copy()
    intrinsics[FOCAL], intrinsics[DISTORTION:READOUT] = focal_px, 0
    return intrinsics


def to_intrinsics(camera: Camera, readout_s: float = 0.0) -> np.ndarray:
    intrinsics = np.zeros(SIZE)
    intrinsics[READOUT] = readout_s
    intrinsics[KIND] = kind = _KINDS[camera.model]
    if params := params_of(camera.model):
        intrinsics[params] = camera.params
        intrinsics[ASPECT] = intrinsics[ASPECT] / intrinsics[FOCAL] or 1.0
    else:
        intrinsics[:DISTORTION] = MODELS[kind].from_params(*camera.params)
    return intrinsics


def to_camera(intrinsics: np.ndarray, model: str) -> Camera:
    if not params_of(model):
        return Camera(model, MODELS[_KINDS[model]].to_params(intrinsics))
    values = intrinsics.copy()
    values[ASPECT] *= intrinsics[FOCAL]
    return Camera(model, tuple(values[params_of(model)].tolist()))
