"""The table of lens models, and lenses to and from COLMAP's cameras.

A model is a module with the `NAMES` of the COLMAP models that it serves, its `COEFFICIENTS`, the `PERIOD` after which
its plane repeats sideways or 0, and the functions `project`, `by_coefficient` and `bearing`. If COLMAP's parameters are
not terms of the lens, it also has `from_params` and `to_params`.
"""

from types import ModuleType

import numpy as np

from covimap.nodes.geometry.cameras import equirectangular, fisheye, perspective
from covimap.nodes.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, KIND, SIZE
from covimap.protocol import cameras
from covimap.protocol.cameras import Camera

MODELS: tuple[ModuleType, ...] = (perspective, fisheye, equirectangular)

_KINDS = {name: kind for kind, model in enumerate(MODELS) for name in model.NAMES}
_AFFINE = {"f": FOCAL, "fx": FOCAL, "fy": ASPECT, "cx": CX, "cy": CY}


def terms_of(model: str) -> list[int]:
    """Where the parameters of a COLMAP model lie in a lens."""
    places = _AFFINE | {name: DISTORTION + n for n, name in enumerate(MODELS[_KINDS[model]].COEFFICIENTS)}
    return [places[name] for name in cameras.MODELS[model] if name in places]


def plain_lens(model: str, focal_px: float, width: int, height: int) -> np.ndarray:
    """Centred, with square pixels and no distortion."""
    if not terms_of(model):
        return to_lens(Camera(model, (width, height)))
    lens = np.zeros(SIZE)
    lens[[FOCAL, ASPECT, CX, CY, KIND]] = focal_px, 1, width / 2, height / 2, _KINDS[model]
    return lens


def with_focal(lens: np.ndarray, focal_px: float) -> np.ndarray:
    """A copy without distortion, which would not suit another focal length."""
    lens = lens.copy()
    lens[FOCAL], lens[DISTORTION:KIND] = focal_px, 0
    return lens


def to_lens(camera: Camera) -> np.ndarray:
    lens = np.zeros(SIZE)
    lens[KIND] = kind = _KINDS[camera.model]
    if terms := terms_of(camera.model):
        lens[terms] = camera.params
        lens[ASPECT] = lens[ASPECT] / lens[FOCAL] or 1.0
    else:
        lens[:DISTORTION] = MODELS[kind].from_params(*camera.params)
    return lens


def to_camera(lens: np.ndarray, model: str) -> Camera:
    if not terms_of(model):
        return Camera(model, MODELS[_KINDS[model]].to_params(lens))
    values = lens.copy()
    values[ASPECT] *= lens[FOCAL]
    return Camera(model, tuple(values[terms_of(model)].tolist()))
