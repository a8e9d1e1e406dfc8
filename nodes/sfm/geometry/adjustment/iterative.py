"""Conjugate gradients for a large map, at a cost in proportion to its size.

The preconditioner has two levels. It solves each small cluster of cameras exactly, and it solves for one similarity
transform a cluster. The second part finds the slow bends of a long map, which the first would take as many iterations
for as the map is long.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.common.compilation.simd import add_scaled, load, spread, store
from covimap.nodes.sfm.geometry.adjustment.blocks import WIDTH, BlockPattern
from covimap.nodes.sfm.geometry.transforms import centres

_CLUSTER = 12  # nodes; inverting a cluster costs the cube of this, and the second level the inverse
_MAX_ITERATIONS = 80  # a bound on the work; an inexact step is still a descent
_TOLERANCE = 1e-4  # of the first residual's energy: a hundredth of its length
_RIDGE = 1e-12  # cameras in one spot have no scale, and a cluster has an eighth column that is unused


class TwoLevelSolver:
    def __init__(self, pattern: BlockPattern, poses: np.ndarray) -> None:
        count = len(pattern.width)
        # A node that many images share bends the whole map, so it is a cluster of its own and part of the second level.
        widely_shared = np.bincount(pattern.row, minlength=count) > 8 * _CLUSTER
        widely_shared[: len(poses)] = False
        joins = count + np.argsort(-pattern.shared[count:], kind="stable")
        joins = joins[~widely_shared[pattern.row[joins]] & ~widely_shared[pattern.column[joins]]]
        self._cluster = cluster = np.unique(_cluster(pattern, joins), return_inverse=True)[1]
        self._count = int(cluster.max()) + 1
        order = np.argsort(cluster, kind="stable")
        self._place = np.empty(count, np.int64)  # of a node in its cluster
        self._place[order] = np.arange(count) - np.searchsorted(cluster[order], cluster[order])

        self._modes = np.zeros((count, WIDTH, WIDTH))
        self._modes[: len(poses), :6, :7] = _similarities(poses, cluster[: len(poses)])
        self._modes[widely_shared] = np.eye(WIDTH)
        self._pairs, self._pair_of = np.unique(
            cluster[pattern.row] * self._count + cluster[pattern.column], return_inverse=True
        )

    def solve(self, pattern: BlockPattern, blocks: np.ndarray, right: np.ndarray) -> np.ndarray | None:
        """Solve as `solve_dense` does, but approximately."""
        try:
            inverses, coarse = self._inverses(pattern, blocks), splu(self._coarse(pattern, blocks), "MMD_AT_PLUS_A", 0)
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        grouped = np.zeros((self._count, _CLUSTER, WIDTH))

        def precondition(residual: np.ndarray) -> np.ndarray:
            grouped[self._cluster, self._place] = residual
            near = (inverses @ grouped.reshape(self._count, -1, 1)).reshape(grouped.shape)[self._cluster, self._place]
            grouped[self._cluster, self._place] = np.einsum("nrs,nr->ns", self._modes, residual)
            motions = coarse.solve(grouped.sum(axis=1).ravel()).reshape(-1, WIDTH)
            return near + np.einsum("nrs,ns->nr", self._modes, motions[self._cluster])

        solution, residual = np.zeros_like(right), right.copy()
        direction = precondition(residual)
        energy = first = np.vdot(residual, direction)
        for _ in range(_MAX_ITERATIONS):
            product = _multiply(pattern, blocks, direction)
            curvature = np.vdot(direction, product)
            if not (curvature > 0 and energy > _TOLERANCE * first):
                break
            solution += energy / curvature * direction
            residual -= energy / curvature * product
            guess = precondition(residual)
            before, energy = energy, np.vdot(residual, guess)
            direction = guess + energy / before * direction
        return solution if solution.any() else None

    def _inverses(self, pattern: BlockPattern, blocks: np.ndarray) -> np.ndarray:
        side = _CLUSTER * WIDTH
        matrices = np.tile(np.eye(side), (self._count, 1, 1)).reshape(-1, _CLUSTER, WIDTH, _CLUSTER, WIDTH)
        inside = np.flatnonzero(self._cluster[pattern.row] == self._cluster[pattern.column])
        cluster = self._cluster[pattern.row[inside]]
        row, column = self._place[pattern.row[inside]], self._place[pattern.column[inside]]
        matrices[cluster, column, :, row] = blocks[inside].swapaxes(1, 2)
        matrices[cluster, row, :, column] = blocks[inside]
        return np.linalg.inv(matrices.reshape(-1, side, side))

    def _coarse(self, pattern: BlockPattern, blocks: np.ndarray) -> sparse.csc_array:
        row, column = np.divmod(self._pairs, self._count)
        values = _project(pattern, blocks, self._modes, self._pair_of, len(row))
        size = self._count * WIDTH
        half = sparse.bsr_array((values, column, np.searchsorted(row, np.arange(self._count + 1))), shape=(size, size))
        diagonal = 2 * half.diagonal()
        typical = np.median(diagonal) or diagonal.max() or 1.0  # a cluster without poses has only zeros
        return sparse.csc_array(half + half.T + sparse.diags_array(_RIDGE * (diagonal + typical)))


def _similarities(poses: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """Return the steps (n, 6, 7) that poses take when their cluster is rotated, shifted and scaled."""
    position, rotation = centres(poses), poses[:, :, :3]
    sums = np.column_stack([np.bincount(cluster, axis) for axis in position.T])
    arm = position - sums[cluster] / np.bincount(cluster)[cluster, None]
    modes = np.zeros((len(poses), 6, 7))
    modes[:, :3, :3] = modes[:, 3:, 3:6] = -rotation
    modes[:, 3:, :3] = rotation @ np.cross(np.eye(3), arm[:, None, :])
    modes[:, 3:, 6] = -np.einsum("nij,nj->ni", rotation, arm)
    return modes


@inner
def _root(parent: np.ndarray, node: int) -> int:
    while parent[node] != node:
        node = parent[node]
    return node


@kernel
def _cluster(pattern: BlockPattern, joins: np.ndarray) -> np.ndarray:
    """Join the nodes of these blocks in turn, while a cluster has room, and return a label for each node."""
    parent, size = np.arange(len(pattern.width)), np.ones(len(pattern.width), np.int64)
    for block in joins:
        first, second = _root(parent, pattern.row[block]), _root(parent, pattern.column[block])
        if first != second and size[first] + size[second] <= _CLUSTER:
            parent[first] = second
            size[second] += size[first]
    for node in range(len(parent)):
        parent[node] = _root(parent, node)
    return parent


@kernel
def _multiply(pattern: BlockPattern, blocks: np.ndarray, vector: np.ndarray) -> np.ndarray:
    product = np.zeros_like(vector)
    for b in range(len(blocks)):
        row, column = pattern.row[b], pattern.column[b]
        total = load(product, WIDTH * column)
        for r in range(WIDTH):
            total = add_scaled(total, vector[row, r], load(blocks, WIDTH * (WIDTH * b + r)))
        store(product, WIDTH * column, total)
        for r in range(pattern.width[row] if row != column else 0):
            dot = 0.0
            for s in range(WIDTH):
                dot += blocks[b, r, s] * vector[column, s]
            product[row, r] += dot
    return product


@kernel
def _project(
    pattern: BlockPattern, blocks: np.ndarray, modes: np.ndarray, pair_of: np.ndarray, pairs: int
) -> np.ndarray:
    """Return the blocks of H, by pair of clusters, such that H + H' is the matrix projected onto the modes."""
    values = np.zeros((pairs, WIDTH, WIDTH))
    for b in range(len(blocks)):
        row, column = pattern.row[b], pattern.column[b]
        share = 0.5 if row == column else 1.0
        for r in range(pattern.width[row]):
            line = spread(0.0)
            for s in range(WIDTH):
                line = add_scaled(line, share * blocks[b, r, s], load(modes, WIDTH * (WIDTH * column + s)))
            for s in range(WIDTH):
                at = WIDTH * (WIDTH * pair_of[b] + s)
                store(values, at, add_scaled(load(values, at), modes[row, r, s], line))
    return values
