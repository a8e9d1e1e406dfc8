"""Match two sets of descriptors by nearest neighbours, with the ratio test and the mutual check.

Short codes choose a few candidates for each descriptor, and only those are compared in full.
"""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.matching.nearest import avx2, panels, portable
from covimap.nodes.sfm.matching.nearest.codes import LANES, short_codes

_CANDIDATES = 6


def match(
    first: np.ndarray, second: np.ndarray, max_ratio: float, device: str = "cpu"
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows (m, 2) of the uint8 descriptors that are mutual nearest neighbours and pass the ratio test.

    Also returns each match's distance ratio (m,), which is the worse of its two directions.
    """
    if min(len(first), len(second)) < 2:
        return np.zeros((0, 2), np.int64), np.zeros(0)
    # A read-only array would need a kernel of its own.
    first, second = (np.require(side, requirements=["C", "W"]) for side in (first, second))
    own, others = short_codes(first, second)
    nearest, ratios = _nearest(first, second, own, others, max_ratio, device)
    rows = np.flatnonzero(nearest >= 0)
    columns = nearest[rows]
    back, back_ratios = _nearest(second[columns], first, others[columns], own, max_ratio, device)
    return np.column_stack([rows, columns])[back == rows], np.maximum(ratios[rows], back_ratios)[back == rows]


def _nearest(
    own: np.ndarray, others: np.ndarray, rows: np.ndarray, columns: np.ndarray, max_ratio: float, device: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest of `others` (or -1) for each of `own`, and the ratios. `rows`, `columns` are their codes."""
    panel_count = -(-len(columns) // LANES)
    if (wanted := panels.visits_wanted(len(rows), panel_count)) == panel_count:
        order, visits = np.arange(len(columns)), np.ones((len(rows), panel_count), bool)
    else:
        order = panels.sort_into_panels(columns)
        columns = columns[order]
        centres, once = panels.centres(columns), np.ones((len(rows), 1), bool)
        scores = [shortlists(rows, centres[at : at + LANES], once, device) for at in range(0, panel_count, LANES)]
        visits = panels.nearest_panels(np.hstack(scores) if panel_count > LANES else scores[0], panel_count, wanted)
    return _ratio_test(own, others, order, visits, shortlists(rows, columns, visits, device), max_ratio)


def shortlists(rows: np.ndarray, columns: np.ndarray, visits: np.ndarray, device: str) -> np.ndarray:
    """Return the shortlists (n, LANES) that `codes` describes. `visits` (n, panels) bool says where a row looks."""
    if not len(rows):
        return np.zeros((0, LANES), np.int32)
    if device == "cpu":
        return (avx2 if avx2.AVAILABLE else portable).shortlists(rows, columns, visits)
    from covimap.nodes.sfm.matching.nearest import gpu

    return gpu.shortlists(rows, columns, visits, device)


@kernel
def _ratio_test(
    own: np.ndarray, others: np.ndarray, order: np.ndarray, visits: np.ndarray, lists: np.ndarray, max_ratio: float
) -> tuple[np.ndarray, np.ndarray]:
    """Compare the shortlisted descriptors in full, as `_nearest` returns it. The lists' columns are in `order`."""
    nearest, ratios = np.full(len(own), -1, np.int64), np.ones(len(own))
    for row in range(len(own)):
        least = runner_up = taken = np.int32(2**31 - 1)
        best = 0
        for _ in range(min(_CANDIDATES, len(others))):
            entry = lowest = np.int32(-(2**31))
            for lane in range(lists.shape[1]):
                entry = max(entry, lists[row, lane] if lists[row, lane] < taken else lowest)
            taken, column = entry, int(entry & 0xFFFF)
            distance = _distance(own, row, others, order[column])
            best = column if distance < least else best
            least, runner_up = min(least, distance), min(runner_up, max(least, distance))
        if least >= max_ratio**2 * runner_up:
            continue
        listed = best
        for column in range(listed % LANES, len(others), LANES):  # a list has one of each lane, which hides its rivals
            if visits[row, column // LANES] and column != listed:
                distance = _distance(own, row, others, order[column])
                best = column if distance < least else best
                least, runner_up = min(least, distance), min(runner_up, max(least, distance))
        if least < max_ratio**2 * runner_up:
            nearest[row], ratios[row] = order[best], np.sqrt(least / runner_up)
    return nearest, ratios


@inner
def _distance(own: np.ndarray, row: int, others: np.ndarray, column: int) -> np.int32:
    """Return the squared distance between two descriptors. The casts keep the sum in narrow lanes."""
    distance = np.int32(0)
    for n in range(own.shape[1]):
        difference = np.int32(np.int16(np.int16(own[row, n]) - np.int16(others[column, n])))
        distance = np.int32(distance + np.int32(difference * difference))
    return distance
