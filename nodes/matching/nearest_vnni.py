"""The two nearest descriptors in both directions, in one compiled pass, for processors with AVX-512 VNNI."""

from typing import Any

import numpy as np
from numba import config
from numba.core.codegen import get_host_cpu_features

from covimap.nodes.common.compilation.jit import inner, kernel
from covimap.nodes.common.compilation.simd import add_byte_products, add_scaled, load, spread, store, where_less

AVAILABLE = "+avx512vnni" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)

_TILE = 64  # rows, and columns, that stay in the first-level cache together
_LANES = 16
_FAR = 2**29  # what padding adds to a distance


def two_nearest(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each of `first`'s nearest in `second`, and the two least squared distances (2, n) of each side."""
    (a, own), (b, norms) = _padded(first, True), _padded(second, False)
    # The instruction takes one side as signed bytes, four of them from each of 16 descriptors.
    panels = (b ^ 0x80).view(np.int32).reshape(-1, _TILE, b.shape[1] // 4).transpose(0, 2, 1).copy()
    nearest, rows, columns = _search(a.view(np.int32), own, panels, norms)
    return nearest[: len(first)], rows[:, : len(first)], columns[:, : len(second)]


def _padded(descriptors: np.ndarray, unsigned: bool) -> tuple[np.ndarray, np.ndarray]:
    count, size = descriptors.shape
    padded = np.zeros((count + -count % _TILE, size + -size % 4), np.uint8)
    padded[:count, :size] = descriptors
    return padded, _norms(padded, count, 256 * unsigned)


@kernel
def _norms(descriptors: np.ndarray, count: int, shift: int) -> np.ndarray:
    """Squared norms, less what shifting the other side into signed bytes takes from twice the product."""
    norms = np.full(len(descriptors), _FAR, np.int32)
    for row in range(count):
        total = np.int32(0)
        for value in descriptors[row]:
            total = np.int32(total + np.int32(value) * np.int32(value - shift))
        norms[row] = total
    return norms


@kernel
def _search(
    a: np.ndarray, own: np.ndarray, panels: np.ndarray, norms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nearest, rows = np.empty(len(a), np.int64), np.empty((2, len(a)), np.int32)
    columns = np.full((2, len(norms)), 3 * _FAR, np.int32)
    by_lane = np.empty((_TILE, 3, _LANES), np.int32)  # of each row: least, runner-up, the least's first column
    for top in range(0, len(a), _TILE):
        by_lane[:] = 3 * _FAR
        for number in range(len(panels)):
            for row in range(top, top + _TILE, 4):
                products = _products(a, row, panels[number])
                for n in range(4):
                    _rank(products[n], own[row + n], norms, number * _TILE, by_lane[row + n - top], columns)
        for row in range(_TILE):
            least, runner_up, column = 3 * _FAR, 3 * _FAR, 0
            for lane in range(_LANES):
                value = by_lane[row, 0, lane]
                runner_up = min(runner_up, by_lane[row, 1, lane], max(least, value))
                column = by_lane[row, 2, lane] + lane if value < least else column
                least = min(least, value)
            nearest[top + row], rows[0, top + row], rows[1, top + row] = column, least, runner_up
    return nearest, rows, columns


@inner
def _products(a: np.ndarray, row: int, panel: np.ndarray) -> Any:
    """Of four rows with 64 columns. The 16 sums stay in registers."""
    zero = spread(np.int32(0))
    p = q = r = s = (zero, zero, zero, zero)
    for word in range(a.shape[1]):
        at = word * _TILE
        b = load(panel, at), load(panel, at + 16), load(panel, at + 32), load(panel, at + 48)
        p, q = _accumulate(p, a[row, word], b), _accumulate(q, a[row + 1, word], b)
        r, s = _accumulate(r, a[row + 2, word], b), _accumulate(s, a[row + 3, word], b)
    return p, q, r, s


@inner
def _accumulate(sums: Any, word: int, b: Any) -> Any:
    a = spread(word)
    return (
        add_byte_products(sums[0], a, b[0]),
        add_byte_products(sums[1], a, b[1]),
        add_byte_products(sums[2], a, b[2]),
        add_byte_products(sums[3], a, b[3]),
    )


@inner
def _rank(products: Any, own: int, norms: np.ndarray, first: int, row: np.ndarray, columns: np.ndarray) -> None:
    least, runner_up, where = load(row, 0), load(row, _LANES), load(row, 2 * _LANES)
    for n in range(4):
        at = first + n * _LANES
        distance = add_scaled(add_scaled(load(norms, at), 1, spread(own)), -2, products[n])
        where = where_less(distance, least, spread(np.int32(at)), where)
        least, runner_up = _two_least(least, runner_up, distance)
        best, second = _two_least(load(columns, at), load(columns, at + len(norms)), distance)
        store(columns, at, best)
        store(columns, at + len(norms), second)
    store(row, 0, least)
    store(row, _LANES, runner_up)
    store(row, 2 * _LANES, where)


@inner
def _two_least(least: Any, runner_up: Any, value: Any) -> Any:
    larger = where_less(value, least, least, value)
    return where_less(value, least, value, least), where_less(larger, runner_up, larger, runner_up)
