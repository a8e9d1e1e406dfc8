"""The matrix of the reduced camera system: sparse and symmetric, with a block for each two coupled nodes.

A node is a group of at most `WIDTH` free parameters, such as one frame's pose.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from covimap.nodes.sfm.common.compilation.jit import inner, kernel

WIDTH = 8  # of every block: one vector of `simd`. Past its own width a node has the identity, and a zero gradient.

_EMPTY = -1


class BlockPattern(NamedTuple):
    """Block b joins nodes `row[b]` >= `column[b]`, which `shared[b]` points couple. Block n is node n's diagonal one.

    `table` is a hash table with rows of key and block.
    """

    width: np.ndarray
    row: np.ndarray
    column: np.ndarray
    shared: np.ndarray
    table: np.ndarray


def find_pattern(
    start: np.ndarray,
    image: np.ndarray,
    direct: int,
    image_nodes: np.ndarray,
    priors: list[np.ndarray],
    width: np.ndarray,
) -> BlockPattern:
    """Return the blocks that a problem couples. The arguments are as in `schur.Layout`.

    Each of the `priors` has a row of nodes for each residual.
    """
    count = len(width)
    pairs = [nodes[:, [n, m]] for nodes in priors for n in range(nodes.shape[1]) for m in range(n)]
    joined = np.ascontiguousarray(np.concatenate([np.zeros((0, 2), np.int64), *pairs]))
    size = 1 << (count * min(2 * count, 128)).bit_length()
    while True:
        table, entries = np.full((size, 2), _EMPTY), np.zeros((3, size // 2), np.int64)
        if (blocks := _fill(start, image, direct, image_nodes, joined, count, table, entries)) or not count:
            return BlockPattern(width, entries[0, :blocks], entries[1, :blocks], entries[2, :blocks], table)
        size *= 4


@inner
def _place(table: np.ndarray, row: int, column: int) -> tuple[int, np.uint64]:
    """Return the block's key, and the row of the hash table that holds it or would."""
    key, mask = (row << 32) + column, np.uint64(len(table) - 1)
    at = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
    while table[at, 0] != key and table[at, 0] != _EMPTY:
        at = (at + np.uint64(1)) & mask
    return key, at


@inner
def slot(pattern: BlockPattern, row: int, column: int) -> int:
    """Return the block of two nodes, `row` > `column`."""
    return pattern.table[_place(pattern.table, row, column)[1], 1]


@inner
def _join(table: np.ndarray, entries: np.ndarray, blocks: int, first: int, second: int) -> int:
    """Count one more coupling of two nodes. Return the new number of blocks, or 0 if there is no room."""
    row, column = max(first, second), min(first, second)
    key, at = _place(table, row, column)
    if table[at, 0] == _EMPTY:
        if blocks == entries.shape[1]:
            return 0
        table[at, 0], table[at, 1], entries[0, blocks], entries[1, blocks] = key, blocks, row, column
        blocks += 1
    entries[2, table[at, 1]] += 1
    return blocks


@kernel
def _fill(
    start: np.ndarray,
    image: np.ndarray,
    direct: int,
    image_nodes: np.ndarray,
    joined: np.ndarray,
    count: int,
    table: np.ndarray,
    entries: np.ndarray,
) -> int:
    """Enter all couplings in the table. Return the number of blocks, or 0 if the table is too small."""
    nodes, last_point, blocks = np.empty(count, np.int64), np.full(count, -1), count
    for node in range(count):
        entries[0, node] = entries[1, node] = node
    for point in range(len(start) - 1):
        used = 0
        for o in range(start[point], start[point + 1]):
            if image[o] < direct:
                nodes[used], used = image[o], used + 1
            for node in image_nodes[image[o]]:
                if node < 0:
                    break
                if last_point[node] != point:
                    nodes[used], last_point[node], used = node, point, used + 1
        for n in range(used):
            for m in range(n):
                blocks = _join(table, entries, blocks, nodes[n], nodes[m])
                if not blocks:
                    return 0
    for n in range(len(joined)):
        first, second = joined[n, 0], joined[n, 1]
        if blocks and min(first, second) >= 0 and first != second:
            blocks = _join(table, entries, blocks, first, second)
    return blocks


@kernel
def add_residuals(
    pattern: BlockPattern,
    node: np.ndarray,
    place: np.ndarray,
    value: np.ndarray,
    jacobian: np.ndarray,
    blocks: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add the normal equations of `PriorResiduals`, whose parameters lie at `node` and `place` (n, k)."""
    for n in range(len(value)):
        for r in range(node.shape[1]):
            row = node[n, r]
            if row < 0:
                continue
            gradient[row, place[n, r]] += jacobian[n, r] * value[n]
            for s in range(node.shape[1]):
                column = node[n, s]
                if 0 <= column <= row:
                    block = row if column == row else slot(pattern, row, column)
                    blocks[block, place[n, r], place[n, s]] += jacobian[n, r] * jacobian[n, s]


def solve_dense(pattern: BlockPattern, blocks: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """Solve for (nodes, WIDTH) unknowns by Cholesky. Return None if the matrix is not positive definite."""
    if not len(pattern.width):  # only the points are free
        return right
    used = np.arange(WIDTH) < pattern.width[:, None]
    _, values, failed = dposv(_dense(pattern, blocks).T, right[used], overwrite_a=True)
    solution = np.zeros_like(right)
    solution[used] = values
    return None if failed else solution


@kernel
def _dense(pattern: BlockPattern, blocks: np.ndarray) -> np.ndarray:
    """Return the matrix's lower triangle as a dense array, without the padding."""
    first, size = np.empty(len(pattern.width), np.int64), 0
    for node in range(len(first)):
        first[node], size = size, size + pattern.width[node]
    matrix = np.zeros((size, size))
    for b in range(len(blocks)):
        row, column = pattern.row[b], pattern.column[b]
        for r in range(pattern.width[row]):
            for s in range(pattern.width[column]):
                matrix[first[row] + r, first[column] + s] = blocks[b, r, s]
    return matrix
