"""Shortlists from AVX2's product of bytes, which gives 16 scores a register."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from covimap.nodes.common.compilation.jit import kernel
from covimap.nodes.common.compilation.simd import load, spread, store, where_less
from covimap.nodes.matching.nearest.codes import EMPTY, LANES, LARGEST, SIZE, half_norms

AVAILABLE = "+avx2" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")

_HALF = LANES // 2  # the scores in a vector
_WORDS = SIZE // 2
_PANELS = 8  # of LANES columns, that stay in the first-level cache together


def shortlists(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(n, LANES) int32, as `codes` describes them."""
    # One side has to be unsigned. What its shift adds is taken off at the start; sums that wrap come back.
    start = -half_norms(columns) - LARGEST * columns.sum(axis=1, dtype=np.int32)
    padding = -len(columns) % LANES
    start = np.pad(start, (0, padding), constant_values=EMPTY).astype(np.int16)
    panels = np.pad(columns, ((0, padding), (0, 0))).view(np.int16).reshape(-1, LANES, _WORDS).transpose(0, 2, 1)
    words = (rows + np.int8(LARGEST)).view(np.int16).astype(np.int32) * 0x10001  # twice, which is quicker to spread
    return _search(words, panels.copy(), start)


@kernel
def _search(words: np.ndarray, panels: np.ndarray, start: np.ndarray) -> np.ndarray:
    scores, places = np.full((len(words), LANES), EMPTY, np.int16), np.zeros((len(words), LANES), np.int16)
    for first in range(0, len(panels), _PANELS):
        for row in range(len(words)):
            at = row * LANES
            best, place = (load(scores, at), load(scores, at + _HALF)), (load(places, at), load(places, at + _HALF))
            for panel in range(first, min(first + _PANELS, len(panels))):
                low, high = load(start, panel * LANES), load(start, panel * LANES + _HALF)
                for word in range(words.shape[1]):
                    own, other = spread(words[row, word]), (panel * _WORDS + word) * LANES
                    low = _add_products(low, own, load(panels, other))
                    high = _add_products(high, own, load(panels, other + _HALF))
                here = spread(np.int16(panel))
                place = where_less(best[0], low, here, place[0]), where_less(best[1], high, here, place[1])
                best = where_less(best[0], low, low, best[0]), where_less(best[1], high, high, best[1])
            for half in range(2):
                store(scores, at + half * _HALF, best[half])
                store(places, at + half * _HALF, place[half])
    found = np.empty(scores.shape, np.int32)
    for row in range(len(found)):
        for lane in range(LANES):
            found[row, lane] = (np.int32(scores[row, lane]) << 16) + places[row, lane] * LANES + lane
    return found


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
