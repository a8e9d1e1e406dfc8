"""The two nearest descriptors in both directions, in one compiled pass, for processors with AVX2 or AVX-512 VNNI."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from covimap.nodes.common.compilation.jit import inner, kernel
from covimap.nodes.common.compilation.simd import add_byte_products, add_scaled, load, spread, store, where_less

_FEATURES = (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
HAS_VNNI, HAS_AVX2 = "+avx512vnni" in _FEATURES, "+avx2" in _FEATURES

_TILE = 64  # rows, and columns, that stay in the first-level cache together
_LANES = 16
_FAR = 2**29  # what padding adds to a distance


def two_nearest(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each of `first`'s nearest in `second`, and the two least squared distances (2, n) of each side."""
    a, b = _padded(first), _padded(second)
    own, norms = _norms(a, len(first), 256 * HAS_VNNI), _norms(b, len(second), 0)
    # Each lane takes four bytes of a descriptor, signed on one side, or without VNNI two 16-bit numbers.
    a, b = (a, b ^ 0x80) if HAS_VNNI else (a.astype(np.int16), b.astype(np.int16))
    panels = b.view(np.int32).reshape(len(b) // _TILE, _TILE, -1).transpose(0, 2, 1).copy()
    nearest, rows, columns = _search(a.view(np.int32), own, panels, norms, HAS_VNNI or None)
    return nearest[: len(first)], rows[:, : len(first)], columns[:, : len(second)]


def _padded(descriptors: np.ndarray) -> np.ndarray:
    count, size = descriptors.shape
    padded = np.zeros((count + -count % _TILE, size + -size % 4), np.uint8)
    padded[:count, :size] = descriptors
    return padded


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
    a: np.ndarray, own: np.ndarray, panels: np.ndarray, norms: np.ndarray, vnni: bool | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`vnni` is None for false: numba then drops the branch, whose instruction it could not compile."""
    nearest, rows = np.empty(len(a), np.int64), np.empty((2, len(a)), np.int32)
    columns = np.full((2, len(norms)), 3 * _FAR, np.int32)
    by_lane = np.empty((_TILE, 3, _LANES), np.int32)  # of each row: least, runner-up, the least's first column
    for top in range(0, len(a), _TILE):
        by_lane[:] = 3 * _FAR
        for number in range(len(panels)):
            for row in range(top, top + _TILE, 4):
                if vnni is None:
                    products = _products_of_words(a, row, panels[number])
                if vnni is not None:
                    products = _products_of_bytes(a, row, panels[number])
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
def _products_of_bytes(a: np.ndarray, row: int, panel: np.ndarray) -> Any:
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
def _products_of_words(a: np.ndarray, row: int, panel: np.ndarray) -> Any:
    """Of four rows with 64 columns, 16 columns at a time: AVX2 has registers for no more."""
    p, q = _strip(a, row, panel, 0), _strip(a, row, panel, 16)
    r, s = _strip(a, row, panel, 32), _strip(a, row, panel, 48)
    return (p[0], q[0], r[0], s[0]), (p[1], q[1], r[1], s[1]), (p[2], q[2], r[2], s[2]), (p[3], q[3], r[3], s[3])


@inner
def _strip(a: np.ndarray, row: int, panel: np.ndarray, first: int) -> Any:
    p = q = r = s = spread(np.int32(0))
    for word in range(a.shape[1]):
        b = load(panel, word * _TILE + first)
        p, q = _add_word_products(p, spread(a[row, word]), b), _add_word_products(q, spread(a[row + 1, word]), b)
        r, s = _add_word_products(r, spread(a[row + 2, word]), b), _add_word_products(s, spread(a[row + 3, word]), b)
    return p, q, r, s


@intrinsic
def _add_word_products(_: Any, total: Any, left: Any, right: Any) -> Any:
    """Add to each int32 lane the dot product of the two int16 in that lane of each side."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        int32, words = ir.IntType(32), ir.VectorType(ir.IntType(16), _LANES)
        kind = ir.FunctionType(ir.VectorType(int32, _LANES // 2), [words] * 2)
        multiply = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pmadd.wd")

        def lanes(one: Any, other: Any, chosen: range) -> Any:
            return builder.shuffle_vector(one, other, ir.VectorType(int32, len(chosen))(list(chosen)))

        low, high = (
            builder.call(multiply, [builder.bitcast(lanes(side, side, half), words) for side in args[1:]])
            for half in (range(_LANES // 2), range(_LANES // 2, _LANES))
        )
        return builder.add(args[0], lanes(low, high, range(_LANES)))

    return total(total, total, total), generate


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
