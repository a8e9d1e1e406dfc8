"""Shortlists from AVX2's product of bytes, which gives 16 scores a register."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.common.compilation.processor import has_instructions
from covimap.nodes.sfm.common.compilation.simd import load, spread, store, where_less
from covimap.nodes.sfm.matching.nearest.codes import EMPTY, LANES, LARGEST, SIZE, in_panels

AVAILABLE = has_instructions("avx2")

_HALF = LANES // 2  # the scores in a vector
_WORDS = SIZE // 2
_PANELS = 8  # that stay in the first-level cache together
_ROWS = 256  # whose lists stay in the second-level cache


def shortlists(rows: np.ndarray, columns: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return the shortlists (n, LANES) int32 that `codes` describes."""
    panels, start = in_panels(columns, LARGEST, 2)  # one side has to be unsigned
    words = (rows + np.int8(LARGEST)).view(np.int16) * np.int32(0x10001)  # twice, which is quicker to spread
    return _search(words, panels.view(np.int16), start, np.packbits(visits, axis=1, bitorder="little"))


@kernel
def _search(words: np.ndarray, panels: np.ndarray, start: np.ndarray, visits: np.ndarray) -> np.ndarray:
    found = np.empty((len(words), LANES), np.int32)
    scores, places = np.empty((_ROWS, LANES), np.int16), np.empty((_ROWS, LANES), np.int16)
    for top in range(0, len(words), _ROWS):
        count, scores[:], places[:] = min(_ROWS, len(words) - top), EMPTY, 0
        for group in range(visits.shape[1]):
            for row in range(count):
                if visits[top + row, group]:
                    _visit(words[top + row], panels, start, group, visits[top + row, group], scores[row], places[row])
        for row in range(count):
            for lane in range(scores.shape[1]):
                found[top + row, lane] = (np.int32(scores[row, lane]) << 16) + places[row, lane] * LANES + lane
    return found


@inner
def _visit(
    words: np.ndarray,
    panels: np.ndarray,
    start: np.ndarray,
    group: int,
    bits: int,
    scores: np.ndarray,
    places: np.ndarray,
) -> None:
    """Update one row's best `scores`, and their panels in `places`, from those of a group that `bits` marks."""
    best, place = (load(scores, 0), load(scores, _HALF)), (load(places, 0), load(places, _HALF))
    left = np.int64(bits)
    while left:
        panel = group * _PANELS + trailing_zeros(left)
        left &= left - 1
        low, high = load(start, panel * LANES), load(start, panel * LANES + _HALF)
        for word in range(len(words)):
            own, other = spread(words[word]), (panel * _WORDS + word) * LANES
            low = _add_products(low, own, load(panels, other))
            high = _add_products(high, own, load(panels, other + _HALF))
        here = spread(np.int16(panel))
        place = where_less(best[0], low, here, place[0]), where_less(best[1], high, here, place[1])
        best = where_less(best[0], low, low, best[0]), where_less(best[1], high, high, best[1])
    for half in range(2):
        store(scores, half * _HALF, best[half])
        store(places, half * _HALF, place[half])


@intrinsic
def _add_products(_: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each int16 lane the dot product of the two bytes in that lane of each side."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        index, byte = ir.IntType(32), ir.IntType(8)
        kind = ir.FunctionType(ir.VectorType(ir.IntType(16), 16), [ir.VectorType(byte, 32)] * 2)
        multiply = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pmadd.ub.sw")

        def lanes(one: Any, other: Any, chosen: range) -> Any:
            return builder.shuffle_vector(one, other, ir.VectorType(index, len(chosen))(list(chosen)))

        sides = [builder.bitcast(side, ir.VectorType(byte, 64)) for side in args[1:]]
        low, high = (
            builder.call(multiply, [lanes(side, side, half) for side in sides]) for half in (range(32), range(32, 64))
        )
        return builder.add(args[0], lanes(low, high, range(_HALF)))

    return total(total, unsigned, total), generate
