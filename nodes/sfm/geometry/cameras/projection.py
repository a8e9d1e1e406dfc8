"""Convert between directions and pixels, for any lens model. A camera's frame has x right, y down and z forward."""

from collections.abc import Callable
from typing import Any

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.geometry.cameras.deferred import compiled
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, FOCAL, KIND, READOUT, Projected, Vector
from covimap.nodes.sfm.geometry.cameras.models import MODELS
from covimap.nodes.sfm.geometry.transforms import transform

_COMPILED = [compiled(model) for model in MODELS]


def _by_model(name: str, kind: int = 0) -> Callable[..., Any]:
    """Return a compiled function that calls the function of this name in the lens model of its intrinsics."""
    own = _COMPILED[kind][name]
    if kind + 1 == len(MODELS):
        return own
    other = _by_model(name, kind + 1)

    def chosen(intrinsics: np.ndarray, *arguments: Any) -> Any:
        return own(intrinsics, *arguments) if intrinsics[KIND] == kind else other(intrinsics, *arguments)

    chosen.__qualname__ = f"{name}_from_{kind}"  # numba names machine code after it
    return inner(chosen)


_project, _by_coefficient, _bearing = map(_by_model, ("project", "by_coefficient", "bearing"))
_PERIODS = tuple(model.PERIOD for model in MODELS)


@inner
def project(intrinsics: np.ndarray, x: float, y: float, z: float) -> Projected:
    """Return whether the camera sees (x, y, z) of its frame, the pixel, and the pixel's derivatives by the point."""
    valid, u, v, du, dv = _project(intrinsics, x, y, z)
    fx, fy = intrinsics[FOCAL], intrinsics[FOCAL] * intrinsics[ASPECT]
    by_u, by_v = (fx * du[0], fx * du[1], fx * du[2]), (fy * dv[0], fy * dv[1], fy * dv[2])
    return valid, fx * u + intrinsics[CX], fy * v + intrinsics[CY], by_u, by_v


@inner
def linearise(intrinsics: np.ndarray, x: float, y: float, z: float, u: float, v: float) -> Projected:
    """Return what `project` does, with the pixel (u, v) subtracted. In a panorama that is the shorter way round."""
    valid, projected_u, projected_v, by_u, by_v = project(intrinsics, x, y, z)
    across = projected_u - u
    if intrinsics[KIND] and _PERIODS[int(intrinsics[KIND])]:
        width = _PERIODS[int(intrinsics[KIND])] * intrinsics[FOCAL]
        across -= width * np.floor(across / width + 0.5)
    return valid, across, projected_v - v, by_u, by_v


@inner
def by_param(intrinsics: np.ndarray, param: int, x: float, y: float, z: float) -> tuple[float, float]:
    """Return the derivative of the pixel of (x, y, z), in the camera's frame, by one intrinsic parameter."""
    if param <= ASPECT:
        _, u, v, _, _ = _project(intrinsics, x, y, z)
        return (u, intrinsics[ASPECT] * v) if param == FOCAL else (0.0, intrinsics[FOCAL] * v)
    if param <= CY:
        return (1.0, 0.0) if param == CX else (0.0, 1.0)
    if param == READOUT:
        return 0.0, 0.0
    u, v = _by_coefficient(intrinsics, param, x, y, z)
    return intrinsics[FOCAL] * u, intrinsics[FOCAL] * intrinsics[ASPECT] * v


@inner
def squared_error(intrinsics: np.ndarray, pose: np.ndarray, x: float, y: float, z: float, u: float, v: float) -> float:
    """Return the squared reprojection error of world point (x, y, z) at pixel (u, v), or infinity if it is unseen."""
    x, y, z = transform(pose, x, y, z)
    valid, ru, rv, _, _ = linearise(intrinsics, x, y, z, u, v)
    return ru * ru + rv * rv if valid else np.inf


@inner
def bearing(intrinsics: np.ndarray, u: float, v: float) -> Vector:
    return _bearing(
        intrinsics,
        (u - intrinsics[CX]) / intrinsics[FOCAL],
        (v - intrinsics[CY]) / (intrinsics[FOCAL] * intrinsics[ASPECT]),
    )


@kernel
def bearings(intrinsics: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Return the unit vectors (n, 3), in the camera's frame, of pixels (n, 2)."""
    out = np.empty((len(xy), 3))
    for n in range(len(xy)):
        out[n, 0], out[n, 1], out[n, 2] = bearing(intrinsics, xy[n, 0], xy[n, 1])
    return out


@kernel
def pixels(intrinsics: np.ndarray, xyz: np.ndarray) -> np.ndarray:
    """Project points (n, 3) of the camera's frame to pixels (n, 2), which are NaN where the camera cannot see them."""
    out = np.empty((len(xyz), 2))
    for n in range(len(xyz)):
        valid, u, v, _, _ = project(intrinsics, xyz[n, 0], xyz[n, 1], xyz[n, 2])
        out[n, 0], out[n, 1] = (u, v) if valid else (np.nan, np.nan)
    return out


@kernel
def reprojection_errors(intrinsics: np.ndarray, pose: np.ndarray, xyz: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Return the errors (n,) in pixels of world points (n, 3), seen at `xy` (n, 2) from a `cam_from_world` pose."""
    out = np.empty(len(xy))
    for n in range(len(xy)):
        out[n] = np.sqrt(squared_error(intrinsics, pose, xyz[n, 0], xyz[n, 1], xyz[n, 2], xy[n, 0], xy[n, 1]))
    return out
