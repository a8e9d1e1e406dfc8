"""Projection and field of view for a COLMAP `Camera`. Only `project` and `rays` load numba, so `status` stays quick."""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, KIND
from covimap.nodes.sfm.geometry.cameras.models import MODELS, to_intrinsics
from covimap.protocol.cameras import Camera


def project(camera: Camera, xyz: np.ndarray) -> np.ndarray:
    """Return directions (n, 3) as pixels (n, 2), which are NaN where the lens does not see them."""
    from covimap.nodes.sfm.geometry.cameras.projection import pixels

    return pixels(to_intrinsics(camera), np.ascontiguousarray(xyz, float))


def rays(camera: Camera, xy: np.ndarray) -> np.ndarray:
    """Return pixels (n, 2) as unit vectors (n, 3)."""
    from covimap.nodes.sfm.geometry.cameras.projection import bearings

    return bearings(to_intrinsics(camera), np.ascontiguousarray(xy, float))


def focal_lengths(camera: Camera) -> np.ndarray:
    """Return the pixels to a radian (2,) at the principal point, across and down."""
    intrinsics = to_intrinsics(camera)
    return intrinsics[FOCAL] * np.array([1, intrinsics[ASPECT]])


def is_pinhole(camera: Camera) -> bool:
    """Return whether a camera keeps straight lines straight: it is perspective, and has no distortion."""
    return not to_intrinsics(camera)[DISTORTION:].any()


def field_of_view(camera: Camera, width: int, height: int) -> tuple[float, float]:
    """Return the degrees across and down, through the principal point."""
    intrinsics = to_intrinsics(camera)
    before = intrinsics[[CX, CY]] / focal_lengths(camera)
    after = (width, height) / focal_lengths(camera) - before
    across = _angle_deg(intrinsics, after[0], 0) + _angle_deg(intrinsics, -before[0], 0, sign=-1)
    return across, _angle_deg(intrinsics, 0, after[1]) + _angle_deg(intrinsics, 0, -before[1], sign=-1)


def _angle_deg(intrinsics: np.ndarray, u: float, v: float, sign: int = 1) -> float:
    """Return the signed angle off the axis of a point on an axis of the plane, or the widest that the lens sees."""
    model, radius = MODELS[int(intrinsics[KIND])], abs(u + v)
    x, y, z = model.bearing(intrinsics, u, v)
    angle = np.arctan2(np.hypot(x, y), z)
    valid, reached_u, reached_v, *_ = model.project(intrinsics, x, y, z)
    if not model.PERIOD and not (valid and np.hypot(reached_u - u, reached_v - v) < 1e-6):  # the distortion folds
        angle = 0.0
        for step in np.radians([5, 0.5, 0.05, 0.005]):
            while True:
                sine, cosine = np.sin(angle + step) / radius, np.cos(angle + step)
                valid, reached_u, reached_v, *_ = model.project(intrinsics, u * sine, v * sine, cosine)
                if not valid or np.hypot(reached_u, reached_v) > radius:
                    break
                angle += step
    return float(np.degrees(angle) * np.sign(u + v) * sign)
