"""Between directions and pixels in plain numpy, for those who cannot wait for the mapper's kernels to load.

A camera's frame has x right, y down and z forward.
"""

import numpy as np

from covimap.protocol.cameras import FISHEYE, PANORAMA, Camera

_STEPS = 20
_SETTLED = 1e-9  # in focal lengths
_RADII = 2048  # at which a lens is searched for a fold


def project(camera: Camera, xyz: np.ndarray) -> np.ndarray:
    """Directions (n, 3) as pixels (n, 2), which are NaN where the lens does not see them."""
    x, y, z = np.asarray(xyz, float).T
    if camera.model == PANORAMA:
        plane = np.arctan2(x, z), np.arctan2(y, np.hypot(x, z))
    else:
        p, off_axis = camera.named(), np.maximum(np.hypot(x, y), 1e-300)
        angle = np.arctan2(off_axis, z)
        angle[angle > _widest(camera)] = np.nan
        if camera.model == FISHEYE:
            gain = _radius(camera, angle) / off_axis
            plane = x * gain, y * gain
        else:
            gain = np.tan(angle) / off_axis
            plane = _distorted(p, x * gain, y * gain)
    return np.column_stack(plane) * focal_lengths(camera) + principal_point(camera)


def rays(camera: Camera, xy: np.ndarray) -> np.ndarray:
    """Pixels (n, 2) as unit vectors (n, 3). A pixel beyond the lens's reach gets the widest ray on its side."""
    u, v = ((np.asarray(xy, float) - principal_point(camera)) / focal_lengths(camera)).T
    if camera.model == PANORAMA:
        return np.column_stack([np.cos(v) * np.sin(u), np.sin(v), np.cos(v) * np.cos(u)])
    p = camera.named()
    angles = np.linspace(0, _widest(camera), _RADII)
    radii, goal = _radius(camera, angles), np.column_stack([u, v])
    for _ in range(_STEPS):  # the table inverts the radial terms; each step takes out what it has missed
        radius = np.maximum(np.hypot(u, v), 1e-300)
        angle = np.interp(radius, radii, angles)
        if camera.model == FISHEYE:
            reached = _radius(camera, angle) / radius * np.array([u, v])
        else:
            reached = np.array(_distorted(p, np.tan(angle) * u / radius, np.tan(angle) * v / radius))
        missed = (goal.T - reached) * (radius < radii[-1])
        if np.abs(missed).max(initial=0) < _SETTLED:
            break
        u, v = u + missed[0], v + missed[1]
    across = np.sin(angle) / np.maximum(np.hypot(u, v), 1e-300)
    return np.column_stack([u * across, v * across, np.cos(angle)])


def focal_lengths(camera: Camera) -> np.ndarray:
    """Pixels to the radian (2,) in the middle of the picture, across and down."""
    p = camera.named()
    if camera.model == PANORAMA:
        return np.array([p["w"] / (2 * np.pi), p["h"] / np.pi])
    return np.array([p["f"], p["f"]] if "f" in p else [p["fx"], p["fy"]])


def principal_point(camera: Camera) -> np.ndarray:
    p = camera.named()
    return np.array([p["w"] / 2, p["h"] / 2] if camera.model == PANORAMA else [p["cx"], p["cy"]])


def field_of_view(camera: Camera, width: int, height: int) -> tuple[float, float]:
    """In degrees, across and down, through the principal point."""
    cx, cy = principal_point(camera)
    x, y, z = rays(camera, np.array([[0, cy], [width, cy], [cx, 0], [cx, height]])).T
    if camera.model == PANORAMA:
        return 360.0, 180.0
    left, right, top, bottom = np.degrees(np.arctan2(np.hypot(x, y), z)) * np.sign([cx, width - cx, cy, height - cy])
    return float(left + right), float(top + bottom)


def is_pinhole(camera: Camera) -> bool:
    """Whether it keeps straight lines straight."""
    terms = (value for name, value in camera.named().items() if name[0] in "kp")
    return camera.model not in (FISHEYE, PANORAMA) and not any(terms)


def _polynomial(p: dict[str, float], orders: range, square: np.ndarray) -> np.ndarray:
    total = np.zeros_like(square)
    for order in reversed(orders):
        total = (total + p.get(f"k{order}", 0.0)) * square
    return 1 + total


def _gain(p: dict[str, float], r2: np.ndarray) -> np.ndarray:
    return _polynomial(p, range(1, 4), r2) / (_polynomial(p, range(4, 7), r2) if "k4" in p else 1)


def _distorted(p: dict[str, float], x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    r2, p1, p2 = x * x + y * y, p.get("p1", 0.0), p.get("p2", 0.0)
    gain = _gain(p, r2)
    return x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * gain + 2 * p2 * x * y + p1 * (r2 + 2 * y * y)


def _radius(camera: Camera, angle: np.ndarray) -> np.ndarray:
    """In focal lengths, by the radial terms alone."""
    if camera.model == FISHEYE:
        return angle * _polynomial(camera.named(), range(1, 5), angle**2)
    return np.tan(angle) * _gain(camera.named(), np.tan(angle) ** 2)


def _widest(camera: Camera) -> float:
    """The angle off the axis up to which the radius grows. Beyond, distortion folds the picture back on itself."""
    angles = np.linspace(0, np.pi if camera.model == FISHEYE else np.radians(89), _RADII)
    falling = np.flatnonzero(~(np.diff(_radius(camera, angles)) > 0))
    return float(angles[max(falling[0], 1) if len(falling) else -1])
