"""Levenberg-Marquardt with the points eliminated, compiled.

A pose steps by a rotation and a translation in its camera's frame. Damping holds whatever gauge is left free.
"""

from typing import Any, NamedTuple

import numpy as np

from covimap.nodes.common.compilation.jit import inner, kernel
from covimap.nodes.common.compilation.simd import add_scaled, lanes_of, load, spread, store
from covimap.nodes.mapping.adjustment.blocks import WIDTH, Pattern, find_pattern, slot, solve_dense
from covimap.nodes.mapping.adjustment.problem import Problem
from covimap.nodes.mapping.map.lens import FOCAL, by_term, linearise, rotate_back, squared_error, transform
from covimap.nodes.mapping.map.similarity import stepped

_WORST_ERROR2 = 1e8  # what an observation behind its camera costs
_MIN_DAMPING = 1e-9
_DENSE_UP_TO = 1800  # unknowns of the cameras; beyond, iterating is faster than factoring


class _Layout(NamedTuple):
    """What no iteration changes. Image i < `moving` is node i. A lens is node `node`, or -1, with its free `terms`."""

    start: np.ndarray
    image: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    camera: np.ndarray
    moving: int
    terms: np.ndarray
    node: np.ndarray
    scale2: float


def solve(problem: Problem, iterations: int, tolerance: float = 1e-4) -> float:
    """Adjust the problem in place until the cost falls by less than `tolerance` of itself. Returns the cost."""
    p = problem
    free, counts = np.nonzero(p.lens_free), p.lens_free.sum(axis=1)
    node = np.where(counts, p.moving + np.cumsum(counts > 0) - 1, -1)
    terms = np.argsort(~p.lens_free, axis=1, kind="stable")
    layout = _Layout(p.start, p.image, p.xy, p.weight, p.camera, p.moving, terms, node, p.loss_scale**2)
    widths = np.concatenate([np.full(p.moving, 6), counts[counts > 0]])
    pattern = find_pattern(p.start, p.image, p.moving, node[p.camera], widths)
    lens_node, lens_term = node[free[0]], np.cumsum(p.lens_free, axis=1)[free] - 1
    prior_weight, solve_system = p.prior_weight[free] ** 2, solve_dense
    if widths.sum() > _DENSE_UP_TO:
        from covimap.nodes.mapping.adjustment.iterative import TwoLevelSolver  # most maps never need it

        solve_system = TwoLevelSolver(pattern, p.pose[: p.moving]).solve

    def total(pose: np.ndarray, lens: np.ndarray, xyz: np.ndarray) -> float:
        return _cost(layout, pose, lens, xyz) + float(prior_weight @ (lens[free] - p.prior[free]) ** 2)

    cost, damping = total(p.pose, p.lens, p.xyz), 1e-5
    for _ in range(iterations):
        system, gradient, factors = _reduce(layout, pattern, p.pose, p.lens, p.xyz, damping)
        system[lens_node, lens_term, lens_term] += prior_weight
        gradient[lens_node, lens_term] += prior_weight * (p.lens[free] - p.prior[free])
        step = solve_system(pattern, system, -gradient)
        del system
        if step is None:
            damping *= 100
            continue
        if not np.isfinite(step).all():
            break
        pose, lens = p.pose.copy(), p.lens.copy()
        pose[: p.moving] = stepped(p.pose[: p.moving], step[: p.moving])
        lens[free] += step[lens_node, lens_term]
        xyz = _substitute(layout, widths, p.pose, p.lens, p.xyz, factors, step)
        new_cost = total(pose, lens, xyz) if (lens[:, : FOCAL + 2] > 0).all() else np.inf
        if not new_cost <= cost:
            damping = max(30 * damping, 1e-5)
            continue
        p.pose, p.lens, p.xyz, gain, cost = pose, lens, xyz, cost - new_cost, new_cost
        if gain <= tolerance * cost:
            break
        damping = max(damping / 10, _MIN_DAMPING)
    return cost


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


@inner
def _add(array: np.ndarray, row: int, u: float, by_u: Any, v: float, by_v: Any) -> None:
    """Add two scaled vectors to one of the array's rows of `WIDTH` numbers."""
    store(array, WIDTH * row, add_scaled(add_scaled(load(array, WIDTH * row), u, by_u), v, by_v))


@kernel
def _reduce(
    k: _Layout, pattern: Pattern, pose: np.ndarray, lens: np.ndarray, xyz: np.ndarray, damping: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The blocks and gradient of the cameras' system, and by point its Cholesky factor and gradient."""
    count = len(pattern.width)
    system, own = np.zeros((len(pattern.row), WIDTH, WIDTH)), np.zeros((count, WIDTH, WIDTH))
    gradient, factors = np.zeros((count, WIDTH)), np.empty((len(xyz), 9))
    # One point's coupling to the nodes that it touches: poses first, then lenses.
    coupling, nodes, entry_of = np.empty((count, 3, WIDTH)), np.empty(count, np.int64), np.full(count, -1)
    by_lens, v, zero = np.zeros((2, WIDTH)), np.empty(9), spread(0.0)
    for p in range(len(xyz)):
        first, end = k.start[p], k.start[p + 1]
        posed = 0
        for o in range(first, end):
            posed += k.image[o] < k.moving
        used = posed
        for r in range(9):
            v[r] = 0.0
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
            wu, wv = add_scaled(zero, w, lanes_of(cu)), add_scaled(zero, w, lanes_of(cv))
            if i < k.moving:
                nodes[o - first] = i
                _add(gradient, i, ru, wu, rv, wv)
                for r in range(6):
                    _add(own, WIDTH * i + r, cu[r], wu, cv[r], wv)
                for s in range(3):
                    store(coupling, WIDTH * (3 * (o - first) + s), add_scaled(add_scaled(zero, pu[s], wu), pv[s], wv))

            node = k.node[c]
            if node < 0:
                continue
            if entry_of[node] < 0:
                entry_of[node], nodes[used], used = used, node, used + 1
                for s in range(3):
                    store(coupling, WIDTH * (3 * entry_of[node] + s), zero)
            store(by_lens, 0, zero)
            store(by_lens, WIDTH, zero)
            for r in range(pattern.width[node]):
                by_lens[0, r], by_lens[1, r] = by_term(lens[c], k.terms[c, r], x / z, y / z)
            if i < k.moving:
                block = slot(pattern, node, i)
                for r in range(pattern.width[node]):
                    _add(system, WIDTH * block + r, by_lens[0, r], wu, by_lens[1, r], wv)
            wu, wv = add_scaled(zero, w, load(by_lens, 0)), add_scaled(zero, w, load(by_lens, WIDTH))
            _add(gradient, node, ru, wu, rv, wv)
            for r in range(pattern.width[node]):
                _add(own, WIDTH * node + r, by_lens[0, r], wu, by_lens[1, r], wv)
            for s in range(3):
                _add(coupling, 3 * entry_of[node] + s, pu[s], wu, pv[s], wv)
        for n in range(posed, used):
            entry_of[nodes[n]] = -1
        _factor(v, damping, factors[p])
        _eliminate(pattern, factors[p], coupling, nodes, used, system, gradient)
    for n in range(count):
        for r in range(WIDTH):
            own[n, r, r] += damping * own[n, r, r] + (1e-9 if r < pattern.width[n] else 1.0)
            for s in range(WIDTH):
                system[n, r, s] += own[n, r, s]
    return system, gradient, factors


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
    pattern: Pattern,
    factor: np.ndarray,
    coupling: np.ndarray,
    nodes: np.ndarray,
    used: int,
    system: np.ndarray,
    gradient: np.ndarray,
) -> None:
    zero = spread(0.0)
    for n in range(used):
        at = 3 * WIDTH * n
        x = add_scaled(zero, factor[0], load(coupling, at))
        y = add_scaled(zero, factor[2], add_scaled(load(coupling, at + WIDTH), -factor[1], x))
        z = add_scaled(add_scaled(load(coupling, at + 2 * WIDTH), -factor[3], x), -factor[4], y)
        z = add_scaled(zero, factor[5], z)
        store(coupling, at, x)
        store(coupling, at + WIDTH, y)
        store(coupling, at + 2 * WIDTH, z)
        row = add_scaled(load(gradient, WIDTH * nodes[n]), -factor[6], x)
        store(gradient, WIDTH * nodes[n], add_scaled(add_scaled(row, -factor[7], y), -factor[8], z))
    for n in range(used):
        at = 3 * WIDTH * n
        x, y, z = load(coupling, at), load(coupling, at + WIDTH), load(coupling, at + 2 * WIDTH)
        for m in range(used):
            if nodes[m] >= nodes[n]:
                at = WIDTH * WIDTH * (nodes[n] if m == n else slot(pattern, nodes[m], nodes[n]))
                c = coupling[m]
                for r in range(np.uint64(pattern.width[nodes[m]])):
                    row = add_scaled(add_scaled(load(system, at), -c[0, r], x), -c[1, r], y)
                    store(system, at, add_scaled(row, -c[2, r], z))
                    at += WIDTH


@kernel
def _substitute(
    k: _Layout,
    width: np.ndarray,
    pose: np.ndarray,
    lens: np.ndarray,
    xyz: np.ndarray,
    factors: np.ndarray,
    step: np.ndarray,
) -> np.ndarray:
    """The points that go with a step of the cameras."""
    moved = np.empty_like(xyz)
    for p in range(len(xyz)):
        gx = gy = gz = 0.0
        for o in range(k.start[p], k.start[p + 1]):
            i = k.image[o]
            c = k.camera[i]
            if i >= k.moving and k.node[c] < 0:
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
                    su, sv = su + cu[r] * step[i, r], sv + cv[r] * step[i, r]
            for r in range(width[k.node[c]] if k.node[c] >= 0 else 0):
                lu, lv = by_term(lens[c], k.terms[c, r], x / z, y / z)
                su, sv = su + lu * step[k.node[c], r], sv + lv * step[k.node[c], r]
            x, y, z = rotate_back(pose[i], du[0] * su + dv[0] * sv, du[1] * su + dv[1] * sv, du[2] * su + dv[2] * sv)
            gx, gy, gz = gx + w * x, gy + w * y, gz + w * z
        b = factors[p]
        x, y, z = _forward(b, gx, gy, gz)
        z = (z + b[8]) * b[5]
        y = (y + b[7] - b[4] * z) * b[2]
        x = (x + b[6] - b[1] * y - b[3] * z) * b[0]
        moved[p, 0], moved[p, 1], moved[p, 2] = xyz[p, 0] - x, xyz[p, 1] - y, xyz[p, 2] - z
    return moved
