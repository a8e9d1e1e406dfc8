"""The cameras' linear system: a sparse symmetric matrix of blocks, with a node for each free pose or lens."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from covimap.nodes.sfm.common.compilation.jit import inner, kernel

WIDTH = 8  # of every block: one vector of `simd`. Past its own width a node has the identity, and a zero gradient.

_EMPTY = -1


class Pattern(NamedTuple):
    """Block b joins node `row[b]` >= `column[b]`, which `shared[b]` points touch both. Block n is node n's own.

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
    moving: int,
    intrinsics: np.ndarray,
    priors: list[np.ndarray],
    width: np.ndarray,
) -> Pattern:
    """Of a problem's observations. Each row of `intrinsics` holds an image's other nodes, of `priors` a residual's."""
    count = len(width)
    pairs = [nodes[:, [n, m]] for nodes in priors for n in range(nodes.shape[1]) for m in range(n)]
    joined = np.ascontiguousarray(np.concatenate([np.zeros((0, 2), np.int64), *pairs]))
    size = 1 << (count * min(2 * count, 128)).bit_length()
    while True:
        table, entries = np.full((size, 2), _EMPTY), np.zeros((3, size // 2), np.int64)
        if blocks := _fill(start, image, moving, intrinsics, joined, count, table, entries):
            return Pattern(width, entries[0, :blocks], entries[1, :blocks], entries[2, :blocks], table)
        size *= 4


@inner
def _place(table: np.ndarray, row: int, column: int) -> tuple[int, np.uint64]:
    """The block's key, and the row of the table that holds it or would."""
    key, mask = (row << 32) + column, np.uint64(len(table) - 1)
    at = (np.uint64(key) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)) & mask
    while table[at, 0] != key and table[at, 0] != _EMPTY:
        at = (at + np.uint64(1)) & mask
    return key, at


@inner
def slot(pattern: Pattern, row: int, column: int) -> int:
    """The block of two nodes, `row` > `column`."""
    return pattern.table[_place(pattern.table, row, column)[1], 1]


@inner
def _join(table: np.ndarray, entries: np.ndarray, blocks: int, first: int, second: int) -> int:
    """Count one more tie between two nodes. Returns the new number of blocks, or 0 if there is no room."""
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
    moving: int,
    intrinsics: np.ndarray,
    joined: np.ndarray,
    count: int,
    table: np.ndarray,
    entries: np.ndarray,
) -> int:
    """Returns the number of blocks, or 0 if the table is too small."""
    nodes, last_point, blocks = np.empty(count, np.int64), np.full(count, -1), count
    for node in range(count):
        entries[0, node] = entries[1, node] = node
    for point in range(len(start) - 1):
        used = 0
        for o in range(start[point], start[point + 1]):
            if image[o] < moving:
                nodes[used], used = image[o], used + 1
            for node in intrinsics[image[o]]:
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
    pattern: Pattern,
    node: np.ndarray,
    place: np.ndarray,
    value: np.ndarray,
    jacobian: np.ndarray,
    blocks: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add the normal equations of a prior's `Residuals`, whose parameters lie at `node` and `place`."""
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


def solve_dense(pattern: Pattern, blocks: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """The solution (nodes, WIDTH), by Cholesky. None if the matrix is not positive definite."""
    used = np.arange(WIDTH) < pattern.width[:, None]
    _, values, failed = dposv(_dense(pattern, blocks).T, right[used], overwrite_a=True)
    solution = np.zeros_like(right)
    solution[used] = values
    return None if failed else solution


@kernel
def _dense(pattern: Pattern, blocks: np.ndarray) -> np.ndarray:
    """The lower triangle, without the padding."""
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
