"""The positions of cameras and points together, from rays in the world (Pan et al., ECCV 2024).

An observation's residual is `ray - d * (point - centre)`, with an inverse depth d >= 0 of its own. That is bounded
however wrong the start is, and needs no baseline directions, so a straight path is no special case.
"""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel

_ITERATIONS = 30  # a bound on the work
_LOSS_SCALE = 0.03  # radians: above the error of averaged rotations
_MIN_INVERSE_DEPTH = 1e-2  # of that of the distance; a point behind its camera is still drawn forward


def position(count: int, start: np.ndarray, image: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return camera centres (count, 3), up to scale, from the unit world `rays` (n, 3) of tracks.

    `start` and `image` are as in `Observations`.
    """
    centres, xyz = np.zeros((count, 3)), np.zeros((len(start) - 1, 3))
    centres, xyz = _step(start, image, rays, centres, xyz, -1.0)  # with every depth 1, the problem is linear
    cost, damping = _cost(start, image, rays, centres, xyz), 0.1
    for _ in range(_ITERATIONS):
        moved = _step(start, image, rays, centres, xyz, damping)
        if not (new_cost := _cost(start, image, rays, *moved)) < cost:
            damping *= 8
            continue
        (centres, xyz), gain, cost, damping = moved, cost - new_cost, new_cost, max(damping / 4, 1e-5)
        if gain < 2e-3 * cost and damping < 1e-3:
            break
    return centres


def _step(
    start: np.ndarray, image: np.ndarray, rays: np.ndarray, centres: np.ndarray, xyz: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray]:
    system, right, follow, own = _reduce(start, image, rays, centres, xyz, damping)
    system[np.diag_indices_from(system)] += 1e-7 * system.diagonal().mean()  # holds the gauge
    step = np.linalg.solve(system, right).reshape(-1, 3)
    return centres + step, xyz + own + np.add.reduceat(np.einsum("nij,nj->ni", follow, step[image]), start[:-1])


@inner
def _offset(ray: np.ndarray, centre: np.ndarray, point: np.ndarray) -> tuple[tuple[float, float, float], float, float]:
    """Return the vector from the centre to the point, its squared length, and the best inverse depth."""
    x, y, z = point[0] - centre[0], point[1] - centre[1], point[2] - centre[2]
    length2 = x * x + y * y + z * z + 1e-30
    inverse = (ray[0] * x + ray[1] * y + ray[2] * z) / length2
    return (x, y, z), length2, max(inverse, _MIN_INVERSE_DEPTH / np.sqrt(length2))


@inner
def _error2(ray: np.ndarray, offset: tuple[float, float, float], d: float) -> float:
    return (ray[0] - d * offset[0]) ** 2 + (ray[1] - d * offset[1]) ** 2 + (ray[2] - d * offset[2]) ** 2


@kernel
def _cost(start: np.ndarray, image: np.ndarray, rays: np.ndarray, centres: np.ndarray, xyz: np.ndarray) -> float:
    total = 0.0
    for p in range(len(xyz)):
        for o in range(start[p], start[p + 1]):
            offset, _, d = _offset(rays[o], centres[image[o]], xyz[p])
            total += np.sqrt(_LOSS_SCALE**2 + _error2(rays[o], offset, d)) - _LOSS_SCALE
    return total


@inner
def _invert(m: np.ndarray, out: np.ndarray) -> None:
    for r in range(3):
        for s in range(3):
            r1, r2, s1, s2 = (r + 1) % 3, (r + 2) % 3, (s + 1) % 3, (s + 2) % 3
            out[s, r] = m[r1, s1] * m[r2, s2] - m[r1, s2] * m[r2, s1]
    determinant = m[0, 0] * out[0, 0] + m[0, 1] * out[1, 0] + m[0, 2] * out[2, 0]
    for r in range(3):
        for s in range(3):
            out[r, s] /= determinant


@kernel
def _reduce(
    start: np.ndarray, image: np.ndarray, rays: np.ndarray, centres: np.ndarray, xyz: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the centres' normal equations, with depths and points eliminated. A negative `damping` fixes depths at 1.

    A point's step is its `own`, plus each observation's `follow` (3, 3) times the step of its centre.
    """
    system, right = np.zeros((3 * len(centres), 3 * len(centres))), np.zeros(3 * len(centres))
    stiffness, follow, own = np.empty((len(rays), 3, 3)), np.zeros((len(rays), 3, 3)), np.zeros_like(xyz)
    matrix, inverse, pull = np.empty((3, 3)), np.empty((3, 3)), np.empty(3)
    for p in range(len(xyz)):
        matrix[:], pull[:] = 0.0, 0.0
        for o in range(start[p], start[p + 1]):
            offset, length2, d = _offset(rays[o], centres[image[o]], xyz[p])
            weight, slack = 1 / np.sqrt(_LOSS_SCALE**2 + _error2(rays[o], offset, d)), 1 / ((1 + damping) * length2)
            if damping < 0:
                d, weight, slack = 1.0, 1.0, 0.0
            at = 3 * image[o]
            for r in range(3):
                force = weight * d * (rays[o, r] - d * offset[r])
                pull[r] += force
                right[at + r] -= force
                for s in range(3):
                    stiffness[o, r, s] = weight * d * d * ((r == s) - slack * offset[r] * offset[s])
                    matrix[r, s] += stiffness[o, r, s]
                    system[at + r, at + s] += stiffness[o, r, s]
        _invert(matrix, inverse)
        for r in range(3):
            for k in range(3):
                own[p, r] += inverse[r, k] * pull[k]
        for o in range(start[p], start[p + 1]):
            for r in range(3):
                for k in range(3):
                    right[3 * image[o] + r] += stiffness[o, r, k] * own[p, k]
                    for s in range(3):
                        follow[o, r, s] += inverse[r, k] * stiffness[o, k, s]
            for other in range(start[p], start[p + 1]):
                for r in range(3):
                    k0, k1, k2 = stiffness[other, r, 0], stiffness[other, r, 1], stiffness[other, r, 2]
                    for s in range(3):
                        product = k0 * follow[o, 0, s] + k1 * follow[o, 1, s] + k2 * follow[o, 2, s]
                        system[3 * image[other] + r, 3 * image[o] + s] -= product
    return system, right, follow, own
