"""Levenberg-Marquardt with the points eliminated, compiled, on a dense system of the cameras.

A pose steps by a rotation and a translation in its camera's frame. Damping holds whatever gauge is left free.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.spatial.transform import Rotation

from covimap.nodes.common.jit import inner, kernel
from covimap.nodes.mapping.adjustment.problem import Problem
from covimap.nodes.mapping.map.lens import FOCAL, TERMS, by_term, linearise, rotate_back, squared_error, transform

_WORST_ERROR2 = 1e8  # what an observation behind its camera costs
_MIN_DAMPING = 1e-9


class _Layout(NamedTuple):
    """What no iteration changes. Image i < `moving` has columns 6 i on; a camera's free `terms` start at `column`."""

    start: np.ndarray
    image: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    camera: np.ndarray
    moving: int
    terms: np.ndarray
    column: np.ndarray
    scale2: float


def solve(problem: Problem, iterations: int, tolerance: float = 1e-4) -> float:
    """Adjust the problem in place until the cost falls by less than `tolerance` of itself. Returns the cost."""
    p = problem
    free = np.nonzero(p.lens_free)
    column = 6 * p.moving + np.concatenate([[0], np.cumsum(p.lens_free.sum(axis=1))])
    terms = np.argsort(~p.lens_free, axis=1, kind="stable")
    layout = _Layout(p.start, p.image, p.xy, p.weight, p.camera, p.moving, terms, column, p.loss_scale**2)
    lens_rows, prior_weight = np.arange(column[0], column[-1]), p.prior_weight[free] ** 2

    def total(pose: np.ndarray, lens: np.ndarray, xyz: np.ndarray) -> float:
        return _cost(layout, pose, lens, xyz) + float(prior_weight @ (lens[free] - p.prior[free]) ** 2)

    cost, damping = total(p.pose, p.lens, p.xyz), 1e-5
    for _ in range(iterations):
        system, gradient, blocks = _reduce(layout, p.pose, p.lens, p.xyz, damping)
        system[lens_rows, lens_rows] += prior_weight
        gradient[lens_rows] += prior_weight * (p.lens[free] - p.prior[free])
        try:
            factor = cho_factor(system.T, lower=False, overwrite_a=True, check_finite=False)
        except LinAlgError:
            damping *= 100
            continue
        step = -cho_solve(factor, gradient, check_finite=False)
        if not np.isfinite(step).all():
            break
        pose, lens = p.pose.copy(), p.lens.copy()
        pose[: p.moving] = stepped(p.pose[: p.moving], step[: column[0]].reshape(-1, 6))
        lens[free] += step[lens_rows]
        xyz = _substitute(layout, p.pose, p.lens, p.xyz, blocks, step)
        new_cost = total(pose, lens, xyz) if (lens[:, : FOCAL + 2] > 0).all() else np.inf
        if not new_cost <= cost:
            damping = max(30 * damping, 1e-5)
            continue
        p.pose, p.lens, p.xyz, gain, cost = pose, lens, xyz, cost - new_cost, new_cost
        if gain <= tolerance * cost:
            break
        damping = max(damping / 10, _MIN_DAMPING)
    return cost


def stepped(poses: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Poses (n, 3, 4) after steps (n, 6) of rotation vector and translation."""
    moved = Rotation.from_rotvec(steps[:, :3]).as_matrix() @ poses
    moved[:, :, 3] += steps[:, 3:]
    return moved


@kernel
def _cost(k: _Layout, pose: np.ndarray, lens: np.ndarray, xyz: np.ndarray) -> float:
    cost = 0.0
    for p in range(len(xyz)):
        product = 1.0  # one logarithm serves several observations
        for o in range(k.start[p], k.start[p + 1]):
            i = k.image[o]
            error2 = squared_error(lens[k.camera[i]], pose[i], xyz[p, 0], xyz[p, 1], xyz[p, 2], k.xy[o, 0], k.xy[o, 1])
            product *= 1 + min(_WORST_ERROR2, error2 * k.weight[o] ** 2) / k.scale2
            if product > 1e100:
                cost, product = cost + np.log(product), 1.0
        cost += np.log(product)
    return k.scale2 * cost


@inner
def _by_pose(x: float, y: float, z: float, d: tuple[float, float, float]) -> tuple[float, ...]:
    return y * d[2] - z * d[1], z * d[0] - x * d[2], x * d[1] - y * d[0], d[0], d[1], d[2]


@kernel
def _reduce(
    k: _Layout, pose: np.ndarray, lens: np.ndarray, xyz: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower triangle and gradient of the cameras' system, and by point its Cholesky factor and gradient."""
    size = k.column[-1]
    system, gradient, diagonal = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    blocks = np.empty((len(xyz), 9))
    # One point's coupling to the columns that it touches: `posed` entries for poses, then those for lenses.
    coupling, columns = np.empty((size, 3)), np.empty(size, np.uint64)
    slot_of = np.full(len(lens), -1)
    by_lens, v = np.empty((TERMS, 2)), np.empty(9)
    for p in range(len(xyz)):
        first, end = k.start[p], k.start[p + 1]
        posed = used = 0
        for o in range(first, end):
            used += 6 * (k.image[o] < k.moving)
        v[:] = 0.0
        for o in range(first, end):
            i = k.image[o]
            c = k.camera[i]
            x, y, z = transform(pose[i], xyz[p, 0], xyz[p, 1], xyz[p, 2])
            ru, rv, du, dv = linearise(lens[c], x, y, max(z, 1e-9), k.xy[o, 0], k.xy[o, 1])
            w = k.weight[o] ** 2
            w /= 1 + w * (ru * ru + rv * rv) / k.scale2
            if not (z > 1e-9 and w > 0):
                w, ru, rv, du, dv, z = 0.0, 0.0, 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 1.0
            pu, pv = rotate_back(pose[i], du[0], du[1], du[2]), rotate_back(pose[i], dv[0], dv[1], dv[2])
            for r in range(3):
                v[6 + r] += w * (pu[r] * ru + pv[r] * rv)
                for s in range(r + 1):
                    v[r * (r + 1) // 2 + s] += w * (pu[r] * pu[s] + pv[r] * pv[s])

            cu, cv = _by_pose(x, y, z, du), _by_pose(x, y, z, dv)
            base = np.uint64(6 * i)
            if i < k.moving:
                for r in range(6):
                    row, wu, wv = base + np.uint64(r), w * cu[r], w * cv[r]
                    gradient[row] += wu * ru + wv * rv
                    diagonal[row] += wu * cu[r] + wv * cv[r]
                    for s in range(6):
                        system[row, base + np.uint64(s)] += wu * cu[s] + wv * cv[s]
                    for s in range(3):
                        coupling[posed + r, s] = wu * pu[s] + wv * pv[s]
                    columns[posed + r] = row
                posed += 6

            terms = k.column[c + 1] - k.column[c]
            if terms and slot_of[c] < 0:
                slot_of[c], used = used, used + terms
                for r in range(terms):
                    coupling[slot_of[c] + r, :] = 0.0
                    columns[slot_of[c] + r] = k.column[c] + r
            for r in range(terms):
                by_lens[r, 0], by_lens[r, 1] = by_term(lens[c], k.terms[c, r], x / z, y / z)
                line, wu, wv = k.column[c] + r, w * by_lens[r, 0], w * by_lens[r, 1]
                gradient[line] += wu * ru + wv * rv
                diagonal[line] += wu * by_lens[r, 0] + wv * by_lens[r, 1]
                for s in range(r + 1):
                    system[line, k.column[c] + s] += wu * by_lens[s, 0] + wv * by_lens[s, 1]
                if i < k.moving:
                    for s in range(6):
                        system[line, base + np.uint64(s)] += wu * cu[s] + wv * cv[s]
                for s in range(3):
                    coupling[slot_of[c] + r, s] += wu * pu[s] + wv * pv[s]
        for o in range(first, end):
            slot_of[k.camera[k.image[o]]] = -1
        _factor(v, damping, blocks[p])
        _eliminate(blocks[p], coupling, columns, posed, used, system, gradient)
    for n in range(size):
        system[n, n] += damping * diagonal[n] + 1e-9
    return system, gradient, blocks


@inner
def _factor(v: np.ndarray, damping: float, block: np.ndarray) -> None:
    """The Cholesky factor L of a point's damped matrix, with its diagonal inverted, and L^-1 times its gradient."""
    floor = 1e-10 * (v[0] + v[2] + v[5]) + 1e-30
    block[0] = 1 / np.sqrt(v[0] * (1 + damping) + floor)
    block[1], block[3] = v[1] * block[0], v[3] * block[0]
    block[2] = 1 / np.sqrt(v[2] * (1 + damping) + floor - block[1] ** 2)
    block[4] = (v[4] - block[3] * block[1]) * block[2]
    block[5] = 1 / np.sqrt(v[5] * (1 + damping) + floor - block[3] ** 2 - block[4] ** 2)
    block[6], block[7], block[8] = _forward(block, v[6], v[7], v[8])


@inner
def _forward(block: np.ndarray, x: float, y: float, z: float) -> tuple[float, float, float]:
    x *= block[0]
    y = (y - block[1] * x) * block[2]
    return x, y, (z - block[3] * x - block[4] * y) * block[5]


@inner
def _eliminate(
    block: np.ndarray,
    coupling: np.ndarray,
    columns: np.ndarray,
    posed: int,
    used: int,
    system: np.ndarray,
    gradient: np.ndarray,
) -> None:
    u64 = np.uint64  # unsigned indices spare the check for negative ones
    for n in range(u64(used)):
        x, y, z = _forward(block, coupling[n, 0], coupling[n, 1], coupling[n, 2])
        coupling[n, 0], coupling[n, 1], coupling[n, 2] = x, y, z
        gradient[columns[n]] -= x * block[6] + y * block[7] + z * block[8]
    for m in range(0, posed, 6):
        base, c = columns[m], coupling[m : m + 6]
        xs = c[0, 0], c[1, 0], c[2, 0], c[3, 0], c[4, 0], c[5, 0]
        ys = c[0, 1], c[1, 1], c[2, 1], c[3, 1], c[4, 1], c[5, 1]
        zs = c[0, 2], c[1, 2], c[2, 2], c[3, 2], c[4, 2], c[5, 2]
        for n in range(u64(m), u64(used)):
            x, y, z, row = coupling[n, 0], coupling[n, 1], coupling[n, 2], columns[n]
            for s in range(6):
                system[row, base + u64(s)] -= x * xs[s] + y * ys[s] + z * zs[s]
    for n in range(posed, used):
        for m in range(posed, used):
            if columns[m] <= columns[n]:
                product = coupling[n, 0] * coupling[m, 0] + coupling[n, 1] * coupling[m, 1]
                system[columns[n], columns[m]] -= product + coupling[n, 2] * coupling[m, 2]


@kernel
def _substitute(
    k: _Layout, pose: np.ndarray, lens: np.ndarray, xyz: np.ndarray, blocks: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """The points that go with a step of the cameras."""
    moved = np.empty_like(xyz)
    for p in range(len(xyz)):
        gx = gy = gz = 0.0
        for o in range(k.start[p], k.start[p + 1]):
            i = k.image[o]
            c = k.camera[i]
            if i >= k.moving and k.column[c + 1] == k.column[c]:
                continue
            x, y, z = transform(pose[i], xyz[p, 0], xyz[p, 1], xyz[p, 2])
            if not z > 1e-9:
                continue
            ru, rv, du, dv = linearise(lens[c], x, y, z, k.xy[o, 0], k.xy[o, 1])
            w = k.weight[o] ** 2
            w /= 1 + w * (ru * ru + rv * rv) / k.scale2
            su = sv = 0.0
            if i < k.moving:
                cu, cv = _by_pose(x, y, z, du), _by_pose(x, y, z, dv)
                for r in range(6):
                    su, sv = su + cu[r] * step[6 * i + r], sv + cv[r] * step[6 * i + r]
            for r in range(k.column[c + 1] - k.column[c]):
                lu, lv = by_term(lens[c], k.terms[c, r], x / z, y / z)
                su, sv = su + lu * step[k.column[c] + r], sv + lv * step[k.column[c] + r]
            x, y, z = rotate_back(pose[i], du[0] * su + dv[0] * sv, du[1] * su + dv[1] * sv, du[2] * su + dv[2] * sv)
            gx, gy, gz = gx + w * x, gy + w * y, gz + w * z
        b = blocks[p]
        x, y, z = _forward(b, gx, gy, gz)
        z = (z + b[8]) * b[5]
        y = (y + b[7] - b[4] * z) * b[2]
        x = (x + b[6] - b[1] * y - b[3] * z) * b[0]
        moved[p, 0], moved[p, 1], moved[p, 2] = xyz[p, 0] - x, xyz[p, 1] - y, xyz[p, 2] - z
    return moved
