"""Spare most comparisons: sort the columns into panels of like codes, and let each row visit those that are near it.

All of it is integer arithmetic, so that every processor visits the same panels.
"""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.matching.nearest.codes import LANES, SIZE

_FEW_PANELS, _FEW_ROWS = 24, 768  # up to either, sorting costs more than it spares
_SAMPLES = 48  # of a branch, that give the direction in which it is split
_HALVINGS = 7


def visits_wanted(rows: int, panels: int) -> int:
    """Return how many panels a row visits: enough for the true match of 99% of the features of hard photos."""
    return panels if panels <= _FEW_PANELS or rows <= _FEW_ROWS else int(2 * panels**0.5)


def sort_into_panels(codes: np.ndarray) -> np.ndarray:
    """Return an order (n,) in which each run of `LANES` codes is a leaf of a tree that splits where they vary most."""
    order, panels = np.arange(len(codes)), -(-len(codes) // LANES)
    for depth in range((panels - 1).bit_length()):
        bounds = np.minimum((np.arange(2**depth + 1) * panels >> depth) * LANES, len(codes))
        order = np.sort(_keys(codes, order, bounds)) & 0xFFFF
    return order


@kernel
def centres(codes: np.ndarray) -> np.ndarray:
    """Return the mean code (panels, SIZE) of each panel."""
    found, mean = np.empty((-(-len(codes) // LANES), SIZE), np.int8), np.empty(SIZE, np.int32)
    for panel in range(len(found)):
        _mean(codes, np.arange(panel * LANES, min((panel + 1) * LANES, len(codes))), mean)
        for n in range(SIZE):
            found[panel, n] = mean[n]
    return found


@kernel
def nearest_panels(scores: np.ndarray, panels: int, wanted: int) -> np.ndarray:
    """Return a mask (n, panels) of each row's highest `scores`: `wanted` of them, or a few more."""
    visits = np.empty((len(scores), panels), np.bool_)
    for row in range(len(scores)):
        low = high = scores[row, 0]
        for panel in range(panels):
            low, high = min(low, scores[row, panel]), max(high, scores[row, panel])
        for _ in range(_HALVINGS):
            middle, count = np.int32((low + high) >> 1), np.int32(0)
            for panel in range(panels):
                count = np.int32(count + np.int32(scores[row, panel] >= middle))
            low, high = (middle, high) if count >= wanted else (low, middle)
        for panel in range(panels):
            visits[row, panel] = scores[row, panel] >= low
    return visits


@kernel
def _keys(codes: np.ndarray, order: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return keys (n,) that sort by branch, then along its main direction, and end in the code's number."""
    keys, work = np.empty(len(order), np.int64), np.empty((3, codes.shape[1]), np.int32)
    for branch in range(len(bounds) - 1):
        members = order[bounds[branch] : bounds[branch + 1]]
        if len(members):
            _main_direction(codes, members[:: -(-len(members) // _SAMPLES)], work[0], work[1], work[2])
        for at in range(bounds[branch], bounds[branch + 1]):
            keys[at] = (branch << 44) + (np.int64(_along(codes, order[at], work[0])) << 16) + order[at]
    return keys


@inner
def _main_direction(
    codes: np.ndarray, sample: np.ndarray, direction: np.ndarray, mean: np.ndarray, pulled: np.ndarray
) -> None:
    """Write the sample's main direction, found by power iteration from its first code. The last two are scratch."""
    size = codes.shape[1]
    _mean(codes, sample, mean)
    for n in range(size):
        direction[n] = codes[sample[0], n] - mean[n]
    for _ in range(3):
        middle, largest = 0, 1
        for n in range(size):
            middle, pulled[n] = middle + mean[n] * direction[n], 0
        for member in sample:
            weight = np.int32(_along(codes, member, direction) - middle)
            for n in range(size):
                pulled[n] += np.int32(weight * np.int32(codes[member, n] - mean[n]))
        for n in range(size):
            largest = max(largest, abs(pulled[n]))
        shift = 0
        while largest >> shift > 63:
            shift += 1
        for n in range(size):
            direction[n] = pulled[n] >> shift


@inner
def _mean(codes: np.ndarray, members: np.ndarray, mean: np.ndarray) -> None:
    for n in range(len(mean)):
        mean[n] = len(members) // 2
    for member in members:
        for n in range(len(mean)):
            mean[n] += codes[member, n]
    for n in range(len(mean)):
        mean[n] //= len(members)


@inner
def _along(codes: np.ndarray, member: int, direction: np.ndarray) -> np.int32:
    total = np.int32(0)
    for n in range(codes.shape[1]):
        total = np.int32(total + np.int32(codes[member, n] * direction[n]))
    return total
