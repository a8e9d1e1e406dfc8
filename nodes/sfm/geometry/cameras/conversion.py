"""Convert intrinsics to another lens model, so that the same pixels have nearly the same rays."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, READOUT
from covimap.nodes.sfm.geometry.cameras.models import plain_intrinsics
from covimap.nodes.sfm.geometry.cameras.projection import bearings, pixels


def as_model(intrinsics: np.ndarray, model: str, width: int, height: int) -> np.ndarray:
    """Fit the `model`'s focal length and first radial coefficient, from the principal point to near a corner."""
    radii = np.linspace(0.05, 0.7, 14)[:, None] * (width / 2, height / 2)
    rays = bearings(intrinsics, (intrinsics[[CX, CY]] + radii).astype(np.float32))
    plane = pixels(plain_intrinsics(model, 1.0, 0, 0), rays)[:, 0] / rays[:, 0] * np.hypot(rays[:, 0], rays[:, 1])
    seen = np.isfinite(plane) & (plane < 3)
    wanted = np.hypot(radii[:, 0], radii[:, 1] / intrinsics[ASPECT])
    (focal, cubic), *_ = np.linalg.lstsq(np.column_stack([plane, plane**3])[seen], wanted[seen])
    other = plain_intrinsics(model, focal, width, height)
    other[ASPECT:DISTORTION], other[DISTORTION] = intrinsics[ASPECT:DISTORTION], cubic / focal
    other = other if other[FOCAL] > 0 else plain_intrinsics(model, intrinsics[FOCAL], width, height)
    other[READOUT] = intrinsics[READOUT]
    return other
