"""One form for all camera models: f, fy / f, cx, cy, four distortion terms, and 1 for a fisheye.

The distortion terms are k1, k2, p1, p2, or a fisheye's k1 to k4. A model leaves those that it lacks at zero.
"""

import numpy as np

from covimap.nodes.common.compilation.jit import inner, kernel
from covimap.protocol.cameras import MODELS, Camera

FOCAL, ASPECT, CX, CY, K1 = range(5)
FISHEYE = 8
TERMS = 8
COLUMN = {"f": 0, "fx": 0, "fy": 1, "cx": 2, "cy": 3, "k1": 4, "k2": 5, "p1": 6, "p2": 7, "k3": 6, "k4": 7}


def to_lens(camera: Camera) -> np.ndarray:
    lens = np.zeros(9)
    lens[[COLUMN[name] for name in MODELS[camera.model]]] = camera.params
    lens[ASPECT] = lens[ASPECT] / lens[FOCAL] or 1.0
    lens[FISHEYE] = camera.model == "OPENCV_FISHEYE"
    return lens


def to_camera(lens: np.ndarray, model: str) -> Camera:
    values = lens.copy()
    values[ASPECT] *= lens[FOCAL]
    return Camera(model, tuple(float(values[COLUMN[name]]) for name in MODELS[model]))


@inner
def distort(lens: np.ndarray, x: float, y: float) -> tuple[float, float, float, float, float]:
    """The distorted (x, y), and its derivatives dx/dx, dx/dy = dy/dx and dy/dy."""
    r2 = x * x + y * y
    if lens[FISHEYE]:
        r = np.sqrt(r2 + 1e-16)
        theta = np.arctan(r)
        t = theta * theta
        gain = theta * (1 + t * (lens[4] + t * (lens[5] + t * (lens[6] + t * lens[7])))) / r
        slope = (1 + t * (3 * lens[4] + t * (5 * lens[5] + t * (7 * lens[6] + t * 9 * lens[7])))) / (1 + r2)
        bend = (slope - gain) / (r * r)
        return x * gain, y * gain, gain + bend * x * x, bend * x * y, gain + bend * y * y
    p1, p2 = lens[6], lens[7]
    gain, bend = 1 + r2 * (lens[4] + r2 * lens[5]), 2 * lens[4] + 4 * lens[5] * r2
    return (
        x * gain + 2 * p1 * x * y + p2 * (r2 + 2 * x * x),
        y * gain + 2 * p2 * x * y + p1 * (r2 + 2 * y * y),
        gain + bend * x * x + 2 * p1 * y + 6 * p2 * x,
        bend * x * y + 2 * p1 * x + 2 * p2 * y,
        gain + bend * y * y + 2 * p2 * x + 6 * p1 * y,
    )


@inner
def transform(pose: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] * z + pose[0, 3],
        pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] * z + pose[1, 3],
        pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] * z + pose[2, 3],
    )


@inner
def rotate_back(pose: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        pose[0, 0] * x + pose[1, 0] * y + pose[2, 0] * z,
        pose[0, 1] * x + pose[1, 1] * y + pose[2, 1] * z,
        pose[0, 2] * x + pose[1, 2] * y + pose[2, 2] * z,
    )


@inner
def squared_error(lens: np.ndarray, pose: np.ndarray, x: float, y: float, z: float, u: float, v: float) -> float:
    """Of world point (x, y, z) against pixel (u, v). Infinite behind the camera."""
    x, y, z = transform(pose, x, y, z)
    if not z > 1e-9:
        return np.inf
    xd, yd, _, _, _ = distort(lens, x / z, y / z)
    return (lens[FOCAL] * xd + lens[CX] - u) ** 2 + (lens[FOCAL] * lens[ASPECT] * yd + lens[CY] - v) ** 2


@inner
def linearise(
    lens: np.ndarray, x: float, y: float, z: float, u: float, v: float
) -> tuple[float, float, tuple[float, float, float], tuple[float, float, float]]:
    """The residual of (x, y, z), in the camera's frame, against (u, v), and each row's derivative by the point."""
    inverse = 1 / z
    x, y = x * inverse, y * inverse
    xd, yd, xx, xy, yy = distort(lens, x, y)
    fx, fy = lens[FOCAL], lens[FOCAL] * lens[ASPECT]
    a, b, c, d = fx * inverse * xx, fx * inverse * xy, fy * inverse * xy, fy * inverse * yy
    return fx * xd + lens[CX] - u, fy * yd + lens[CY] - v, (a, b, -a * x - b * y), (c, d, -c * x - d * y)


@inner
def by_term(lens: np.ndarray, term: int, x: float, y: float) -> tuple[float, float]:
    """The derivative of the pixel of the undistorted (x, y) by one term of the lens."""
    fx, fy, r2 = lens[FOCAL], lens[FOCAL] * lens[ASPECT], x * x + y * y
    if term <= ASPECT:
        xd, yd, _, _, _ = distort(lens, x, y)
        return (xd, lens[ASPECT] * yd) if term == FOCAL else (0.0, fx * yd)
    if term <= CY:
        return (1.0, 0.0) if term == CX else (0.0, 1.0)
    if lens[FISHEYE]:
        r = np.sqrt(r2 + 1e-16)
        gain = np.arctan(r) ** (2 * (term - K1) + 3) / r
    elif term <= K1 + 1:
        gain = r2 if term == K1 else r2 * r2
    elif term == K1 + 2:
        return fx * 2 * x * y, fy * (r2 + 2 * y * y)
    else:
        return fx * (r2 + 2 * x * x), fy * 2 * x * y
    return fx * x * gain, fy * y * gain


@inner
def unproject(lens: np.ndarray, u: float, v: float) -> tuple[float, float]:
    """The point at depth 1 that projects to a pixel."""
    goal_x, goal_y = (u - lens[CX]) / lens[FOCAL], (v - lens[CY]) / (lens[FOCAL] * lens[ASPECT])
    x, y = goal_x, goal_y
    for _ in range(20):
        xd, yd, xx, xy, yy = distort(lens, x, y)
        ex, ey, determinant = goal_x - xd, goal_y - yd, xx * yy - xy * xy
        if ex * ex + ey * ey < 1e-16 or determinant < 1e-9:
            break
        x, y = x + (yy * ex - xy * ey) / determinant, y + (xx * ey - xy * ex) / determinant
    return x, y


@kernel
def rays(lens: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Pixels (n, 2) as points (n, 3) at depth 1."""
    out = np.ones((len(xy), 3))
    for n in range(len(xy)):
        out[n, 0], out[n, 1] = unproject(lens, xy[n, 0], xy[n, 1])
    return out


@kernel
def errors(lens: np.ndarray, pose: np.ndarray, xyz: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Reprojection errors (n,) in pixels."""
    out = np.empty(len(xy))
    for n in range(len(xy)):
        out[n] = np.sqrt(squared_error(lens, pose, xyz[n, 0], xyz[n, 1], xyz[n, 2], xy[n, 0], xy[n, 1]))
    return out
