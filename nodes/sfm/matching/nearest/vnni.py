"""Shortlists from AVX-512's dot product of four bytes (VNNI), which needs a quarter of the instructions of AVX2."""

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

AVAILABLE = has_instructions("avx512vnni")

_WIDTH = 16  # the scores in a vector; a panel has four such vectors
_WORDS = SIZE // 4
_PANELS = 16  # that stay in the first-level cache together
_ROWS = 256  # whose lists stay in the second-level cache
_COLUMN = 0xFFFF  # these bits of an entry are inverted during the search, so that the first among equals is the largest


def shortlists(rows: np.ndarray, columns: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return the shortlists (n, LANES) int32 that `codes` describes."""
    panels, start = in_panels(columns, LARGEST, 4)  # one side has to be unsigned
    words = (rows + np.int8(LARGEST)).view(np.int32)
    bits = np.zeros((len(rows), -(-len(panels) // _PANELS)), np.uint16)
    bits.view(np.uint8)[:, : -(-len(panels) // 8)] = np.packbits(visits, axis=1, bitorder="little")
    lanes = _COLUMN - np.arange(LANES, dtype=np.int32)
    return _search(words, _aligned(panels.view(np.int32)), _aligned(start), bits, lanes)


def _aligned(values: np.ndarray) -> np.ndarray:
    """Return a flat copy as int32, in which no vector straddles two cache lines."""
    room = np.empty(values.size + _WIDTH, np.int32)
    copy = room[-room.ctypes.data // room.itemsize % _WIDTH :][: values.size]
    copy[:] = values.ravel()
    return copy


@kernel
def _search(
    words: np.ndarray, panels: np.ndarray, start: np.ndarray, visits: np.ndarray, lanes: np.ndarray
) -> np.ndarray:
    found = np.empty((len(words), LANES), np.int32)
    for top in range(0, len(words), _ROWS):
        end = min(top + _ROWS, len(words))
        for row in range(top, end):
            for lane in range(found.shape[1]):
                found[row, lane] = (EMPTY << 16) + lanes[lane]
        for group in range(visits.shape[1]):
            for row in range(top, end):
                if visits[row, group]:
                    _visit(words[row], panels, start, lanes, group, visits[row, group], found[row])
        for row in range(top, end):
            for lane in range(found.shape[1]):
                found[row, lane] ^= _COLUMN
    return found


@inner
def _visit(
    words: np.ndarray, panels: np.ndarray, start: np.ndarray, lanes: np.ndarray, group: int, bits: int, best: np.ndarray
) -> None:
    """Update one row's `best` entries from the panels of a group that `bits` marks."""
    a, b, c, d = load(best, 0), load(best, _WIDTH), load(best, 2 * _WIDTH), load(best, 3 * _WIDTH)
    left = np.int64(bits)
    while left:
        first = (group * _PANELS + trailing_zeros(left)) * LANES
        left &= left - 1
        a = _improved(a, words, panels, start, lanes, first, 0)
        b = _improved(b, words, panels, start, lanes, first, _WIDTH)
        c = _improved(c, words, panels, start, lanes, first, 2 * _WIDTH)
        d = _improved(d, words, panels, start, lanes, first, 3 * _WIDTH)
    store(best, 0, a)
    store(best, _WIDTH, b)
    store(best, 2 * _WIDTH, c)
    store(best, 3 * _WIDTH, d)


@inner
def _improved(
    best: Any, words: np.ndarray, panels: np.ndarray, start: np.ndarray, lanes: np.ndarray, first: int, lane: int
) -> Any:
    """Return the vector of `best` entries from `lane` on, after the panel that begins at column `first`."""
    scores = load(start, first + lane)
    for word in range(_WORDS):
        scores = _add_products(scores, spread(words[word]), load(panels, first * _WORDS + word * LANES + lane))
    entries = _entries(scores, load(lanes, lane), spread(np.int32(first)))
    return where_less(best, entries, entries, best)


@intrinsic
def _entries(_: Any, scores: Any, lanes: Any, first: Any) -> Any:
    """Return `scores * 2**16 + lanes - first`. The shift drops what has overflowed in the initial scores."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.or_(builder.shl(args[0], args[0].type([16] * _WIDTH)), builder.sub(args[1], args[2]))

    return scores(scores, scores, scores), generate


@intrinsic
def _add_products(_: Any, total: Any, unsigned: Any, signed: Any) -> Any:
    """Add to each int32 lane the dot product of the four bytes in that lane of each side."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.vpdpbusd.512"), args)

    return total(total, total, total), generate
