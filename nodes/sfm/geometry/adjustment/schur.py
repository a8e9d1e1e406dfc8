"""Compiled steps of bundle adjustment, with the points eliminated by the Schur complement.

`pose`, `by_step` and `intrinsics` are those of a `ProjectionChain`.
"""

from typing import Any, NamedTuple

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.common.compilation.simd import add_scaled, load, spread, store, vector_of
from covimap.nodes.sfm.geometry.adjustment.blocks import WIDTH, BlockPattern, slot
from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS, READOUT
from covimap.nodes.sfm.geometry.cameras.projection import by_param, linearise, squared_error
from covimap.nodes.sfm.geometry.transforms import by_pose, rotate_back, transform

_WORST_ERROR2 = 1e8  # what an observation costs that its camera cannot see: more than any in a picture


class Layout(NamedTuple):
    """What no iteration changes: the `Observations`, and the unknowns that each depends on."""

    start: np.ndarray
    image: np.ndarray
    xy: np.ndarray
    weight: np.ndarray
    skew: np.ndarray
    pose_row: np.ndarray  # by observation
    camera: np.ndarray  # by image
    direct: int  # the pose of each image i before this is node i itself, which is the fast and ordinary case
    beside: np.ndarray  # (direct, 2): the intrinsics that follow the pose in its node, or -1
    nodes: np.ndarray  # with `columns`, the `image_nodes` of all other free parameters
    columns: np.ndarray
    scale2: float  # the loss's scale, squared


@inner
def _observed(xy: np.ndarray, skew: np.ndarray, o: int, readout: float) -> tuple[float, float]:
    """Return the pixel at which a global shutter would have made an observation."""
    if len(skew):
        return xy[o, 0] - readout * skew[o, 0], xy[o, 1] - readout * skew[o, 1]
    return np.float64(xy[o, 0]), np.float64(xy[o, 1])


@kernel
def cost(k: Layout, pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray) -> float:
    """Return the sum of the Cauchy losses of the weighted reprojection errors."""
    total = 0.0
    for p in range(len(xyz)):
        product = 1.0  # one logarithm serves several observations
        for o in range(k.start[p], k.start[p + 1]):
            i, view = k.image[o], k.pose_row[o]
            u, v = _observed(k.xy, k.skew, o, intrinsics[k.camera[i], READOUT])
            error2 = squared_error(intrinsics[k.camera[i]], pose[view], xyz[p, 0], xyz[p, 1], xyz[p, 2], u, v)
            product *= 1 + min(_WORST_ERROR2, error2 * k.weight[o] ** 2) / k.scale2
            if product > 1e100:
                total, product = total + np.log(product), 1.0
        total += np.log(product)
    return k.scale2 * total


@inner
def _add(array: np.ndarray, row: int, u: float, by_u: Any, v: float, by_v: Any) -> None:
    """Add two scaled vectors to one of the array's rows of `WIDTH` numbers."""
    store(array, WIDTH * row, add_scaled(add_scaled(load(array, WIDTH * row), u, by_u), v, by_v))


@inner
def _add_outer(blocks: np.ndarray, block: int, rows: int, left: np.ndarray, by_u: Any, by_v: Any) -> None:
    """Add the product of `left` (2, WIDTH), transposed, and two vectors to the first rows of a block."""
    for r in range(rows):
        _add(blocks, WIDTH * block + r, left[0, r], by_u, left[1, r], by_v)


@inner
def _by_column(
    column: int, intrinsics: np.ndarray, by_step: Any, view: int, x: float, y: float, z: float, cu: Any, cv: Any
) -> tuple[float, float]:
    """Return a pixel's derivative by one of `ProjectionChain.columns`, given those by a step of its pose, cu and cv."""
    if by_step is None:  # on its own, so that numba compiles the ordinary case without the rest
        return by_param(intrinsics, column, x, y, z)
    if column < NUM_PARAMS:
        return by_param(intrinsics, column, x, y, z)
    u = v = 0.0
    for r in range(6):
        u, v = u + cu[r] * by_step[view, r, column - NUM_PARAMS], v + cv[r] * by_step[view, r, column - NUM_PARAMS]
    return u, v


@kernel
def reduce(
    k: Layout,
    pattern: BlockPattern,
    pose: np.ndarray,
    by_step: np.ndarray | None,
    intrinsics: np.ndarray,
    xyz: np.ndarray,
    damping: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the blocks and gradient of the reduced camera system, and each point's Cholesky factor and gradient."""
    count = len(pattern.width)
    system, own = np.zeros((len(pattern.row), WIDTH, WIDTH)), np.zeros((count, WIDTH, WIDTH))
    gradient, factors = np.zeros((count, WIDTH)), np.empty((len(xyz), 9))
    # One point's coupling to the nodes that it touches: the direct ones first.
    coupling, nodes, entry_of = np.empty((count, 3, WIDTH)), np.empty(count, np.int64), np.full(count, -1)
    by_node, v, zero = np.zeros((k.nodes.shape[1], 2, WIDTH)), np.empty(9), spread(0.0)
    by_own = np.zeros((2, WIDTH))  # by the intrinsics beside a pose, in their places
    for p in range(len(xyz)):
        first, end = k.start[p], k.start[p + 1]
        posed = 0
        for o in range(first, end):
            posed += k.image[o] < k.direct
        used = posed
        for r in range(9):
            v[r] = 0.0
        for o in range(first, end):
            i, view = k.image[o], k.pose_row[o]
            c = k.camera[i]
            x, y, z = transform(pose[view], xyz[p, 0], xyz[p, 1], xyz[p, 2])
            ou, ov = _observed(k.xy, k.skew, o, intrinsics[c, READOUT])
            valid, ru, rv, du, dv = linearise(intrinsics[c], x, y, z, ou, ov)
            w = k.weight[o] ** 2
            w /= 1 + w * (ru * ru + rv * rv) / k.scale2
            if not (valid and w > 0):
                w, ru, rv, du, dv, x, y, z = 0.0, 0.0, 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0, 0.0, 1.0
            pu, pv = rotate_back(pose[view], du[0], du[1], du[2]), rotate_back(pose[view], dv[0], dv[1], dv[2])
            for r in range(3):
                v[6 + r] += w * (pu[r] * ru + pv[r] * rv)
                for s in range(r + 1):
                    v[r * (r + 1) // 2 + s] += w * (pu[r] * pu[s] + pv[r] * pv[s])

            cu, cv = by_pose(x, y, z, du), by_pose(x, y, z, dv)
            wu, wv = add_scaled(zero, w, vector_of(cu)), add_scaled(zero, w, vector_of(cv))
            if i < k.direct and k.beside[i, 0] >= 0:
                by_own[0, 7] = by_own[1, 7] = 0.0
                for r in range(6, pattern.width[i]):
                    by_own[0, r], by_own[1, r] = by_param(intrinsics[c], k.beside[i, r - 6], x, y, z)
                au, av, bu, bv = by_own[0, 6], by_own[1, 6], by_own[0, 7], by_own[1, 7]
                wu, wv = add_scaled(zero, w, vector_of((*cu, au, bu))), add_scaled(zero, w, vector_of((*cv, av, bv)))
                _add(own, WIDTH * i + 6, au, wu, av, wv)
                _add(own, WIDTH * i + 7, bu, wu, bv, wv)
            if i < k.direct:
                nodes[o - first] = i
                _add(gradient, i, ru, wu, rv, wv)
                for r in range(6):
                    _add(own, WIDTH * i + r, cu[r], wu, cv[r], wv)
                for s in range(3):
                    store(coupling, WIDTH * (3 * (o - first) + s), add_scaled(add_scaled(zero, pu[s], wu), pv[s], wv))

            for part in range(k.nodes.shape[1]):
                node = k.nodes[i, part]
                if node < 0:
                    break
                if entry_of[node] < 0:
                    entry_of[node], nodes[used], used = used, node, used + 1
                    for s in range(3):
                        store(coupling, WIDTH * (3 * entry_of[node] + s), zero)
                d = by_node[part]
                store(d, 0, zero)
                store(d, WIDTH, zero)
                for r in range(pattern.width[node]):
                    column = k.columns[i, part, r]
                    if column == READOUT and len(k.skew):
                        d[0, r], d[1, r] = k.skew[o, 0], k.skew[o, 1]
                    elif column >= 0:
                        d[0, r], d[1, r] = _by_column(column, intrinsics[c], by_step, view, x, y, z, cu, cv)
                if i < k.direct:
                    _add_outer(system, slot(pattern, node, i), pattern.width[node], d, wu, wv)
                lu, lv = add_scaled(zero, w, load(d, 0)), add_scaled(zero, w, load(d, WIDTH))
                _add(gradient, node, ru, lu, rv, lv)
                _add_outer(own, node, pattern.width[node], d, lu, lv)
                for s in range(3):
                    _add(coupling, 3 * entry_of[node] + s, pu[s], lu, pv[s], lv)
                for earlier in range(part):
                    other, e = k.nodes[i, earlier], by_node[earlier]
                    if other > node:
                        _add_outer(system, slot(pattern, other, node), pattern.width[other], e, lu, lv)
                    else:
                        eu, ev = add_scaled(zero, w, load(e, 0)), add_scaled(zero, w, load(e, WIDTH))
                        _add_outer(system, slot(pattern, node, other), pattern.width[node], d, eu, ev)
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
    """Store the Cholesky factor L of a point's damped matrix, its diagonal inverted, and L^-1 times its gradient."""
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
    pattern: BlockPattern,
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
def substitute(
    k: Layout,
    pose: np.ndarray,
    by_step: np.ndarray | None,
    intrinsics: np.ndarray,
    xyz: np.ndarray,
    factors: np.ndarray,
    step: np.ndarray,
) -> np.ndarray:
    """Return the points (n, 3) after a `step` (nodes, WIDTH) of the reduced system, by back-substitution."""
    moved = np.empty_like(xyz)
    for p in range(len(xyz)):
        gx = gy = gz = 0.0
        for o in range(k.start[p], k.start[p + 1]):
            i, view = k.image[o], k.pose_row[o]
            c = k.camera[i]
            if i >= k.direct and k.nodes[i, 0] < 0:
                continue
            x, y, z = transform(pose[view], xyz[p, 0], xyz[p, 1], xyz[p, 2])
            ou, ov = _observed(k.xy, k.skew, o, intrinsics[c, READOUT])
            valid, ru, rv, du, dv = linearise(intrinsics[c], x, y, z, ou, ov)
            if not valid:
                continue
            w = k.weight[o] ** 2
            w /= 1 + w * (ru * ru + rv * rv) / k.scale2
            su = sv = 0.0
            cu, cv = by_pose(x, y, z, du), by_pose(x, y, z, dv)
            if i < k.direct:
                for r in range(6):
                    su, sv = su + cu[r] * step[i, r], sv + cv[r] * step[i, r]
                for r in range(2):
                    if k.beside[i, r] >= 0:
                        lu, lv = by_param(intrinsics[c], k.beside[i, r], x, y, z)
                        su, sv = su + lu * step[i, 6 + r], sv + lv * step[i, 6 + r]
            for part in range(k.nodes.shape[1]):
                node = k.nodes[i, part]
                if node < 0:
                    break
                for r in range(WIDTH):
                    column = k.columns[i, part, r]
                    if column == READOUT and len(k.skew):
                        su, sv = su + k.skew[o, 0] * step[node, r], sv + k.skew[o, 1] * step[node, r]
                    elif column >= 0:
                        lu, lv = _by_column(column, intrinsics[c], by_step, view, x, y, z, cu, cv)
                        su, sv = su + lu * step[node, r], sv + lv * step[node, r]
            x, y, z = rotate_back(pose[view], du[0] * su + dv[0] * sv, du[1] * su + dv[1] * sv, du[2] * su + dv[2] * sv)
            gx, gy, gz = gx + w * x, gy + w * y, gz + w * z
        b = factors[p]
        x, y, z = _forward(b, gx, gy, gz)
        z = (z + b[8]) * b[5]
        y = (y + b[7] - b[4] * z) * b[2]
        x = (x + b[6] - b[1] * y - b[3] * z) * b[0]
        moved[p, 0], moved[p, 1], moved[p, 2] = xyz[p, 0] - x, xyz[p, 1] - y, xyz[p, 2] - z
    return moved
