"""Match two sets of descriptors by nearest neighbours, with the ratio test and the mutual check.

Short codes choose a few candidates for each descriptor, and only those are compared in full.
"""

from collections import deque

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.geometry.descriptor_matching import squared_distance
from covimap.nodes.sfm.matching.nearest import avx2, panels, portable, vnni
from covimap.nodes.sfm.matching.nearest.codes import LANES, Coder

_CANDIDATES = 6
_FIRST_CANDIDATES, _UNCLEAR = 3, 0.92  # if so many are this alike, by their ratio, the rest are not compared

# A pair is hopeless if a quarter or a half of its features show too little evidence, which is the sum of what their
# ratios fall short of `_TELLING`. A true match adds about 0.1, so this gives up few pairs of over 30 matches.
_TELLING = 0.75
_STAGES = ((slice(0, None, 4), 0.12), (slice(2, None, 4), 0.36), (slice(1, None, 2), 0.0))
_STAGED_FROM = 2048  # features; fewer are searched in a millisecond or two

_NO_MATCHES = np.zeros((0, 2), np.int64), np.zeros(0)


class _Searched:
    """Descriptors and their codes, among which so many `queries` are to find their nearest neighbours."""

    def __init__(self, descriptors: np.ndarray, codes: np.ndarray, queries: int) -> None:
        self.descriptors, self._panels = descriptors, -(-len(codes) // LANES)
        self._wanted = panels.visits_wanted(queries, self._panels)
        self._order = np.arange(len(codes)) if self._wanted == self._panels else panels.sort_into_panels(codes)
        self._codes = codes[self._order]
        self._centres = self._codes[:0] if self._wanted == self._panels else panels.centres(self._codes)

    def nearest(
        self, own: np.ndarray, codes: np.ndarray, max_ratio: float, device: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest descriptor (or -1) for each of `own`, which have these `codes`, and the ratios."""
        if len(centres := self._centres):
            once = np.ones((len(codes), 1), bool)
            scores = [shortlists(codes, centres[at : at + LANES], once, device) for at in range(0, len(centres), LANES)]
            visits = panels.nearest_panels(np.hstack(scores) if scores[1:] else scores[0], self._panels, self._wanted)
        else:
            visits = np.ones((len(codes), self._panels), bool)
        lists = shortlists(codes, self._codes, visits, device)
        return _ratio_test(own, self.descriptors, self._order, visits, lists, max_ratio)


_prepared: deque[tuple[Coder, _Searched]] = deque(maxlen=4)  # the first image of a pair is that of the next few too


def _prepare(descriptors: np.ndarray) -> tuple[Coder, _Searched]:
    for coder, searched in tuple(_prepared):
        known = searched.descriptors
        if np.array_equal(known[0], descriptors[0]) and np.array_equal(known, descriptors):
            return coder, searched
    coder = Coder(descriptors := descriptors.copy())
    _prepared.append(prepared := (coder, _Searched(descriptors, coder.codes, len(descriptors))))
    return prepared


def match(
    first: np.ndarray, second: np.ndarray, max_ratio: float, device: str = "cpu", *, give_up: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows (m, 2) of the uint8 descriptors that are mutual nearest neighbours and pass the ratio test.

    Also returns each match's distance ratio (m,), which is the worse of its two directions. With `give_up`, there are
    no matches if a sample of the features shows that the pair is hopeless.
    """
    if min(len(first), len(second)) < 2:
        return _NO_MATCHES
    second = np.require(second, requirements=["C", "W"])  # a read-only array would need a kernel of its own
    coder, searched = _prepare(first)
    codes, evidence = np.empty((len(second), coder.codes.shape[1]), np.int8), 0.0
    nearest, ratios = np.empty(len(second), np.int64), np.empty(len(second))
    for part, needed in _STAGES if give_up and len(second) >= _STAGED_FROM else [(slice(None), 0.0)]:
        codes[part] = encoded = coder.encode(own := np.ascontiguousarray(second[part]))
        nearest[part], ratios[part] = searched.nearest(own, encoded, max_ratio, device)
        evidence += np.maximum(_TELLING - ratios[part], 0).sum()
        if evidence < needed:
            return _NO_MATCHES
    rows = np.unique(nearest[nearest >= 0])
    back, back_ratios = _Searched(second, codes, len(rows)).nearest(first[rows], coder.codes[rows], max_ratio, device)
    mutual = (back >= 0) & (nearest[back] == rows)
    return np.column_stack([rows, back])[mutual], np.maximum(ratios[back], back_ratios)[mutual]


def shortlists(rows: np.ndarray, columns: np.ndarray, visits: np.ndarray, device: str) -> np.ndarray:
    """Return the shortlists (n, LANES) that `codes` describes. `visits` (n, panels) bool says where a row looks."""
    if not len(rows):
        return np.zeros((0, LANES), np.int32)
    if device == "cpu":
        return (vnni if vnni.AVAILABLE else avx2 if avx2.AVAILABLE else portable).shortlists(rows, columns, visits)
    from covimap.nodes.sfm.matching.nearest import gpu

    return gpu.shortlists(rows, columns, visits, device)


@kernel
def _ratio_test(
    own: np.ndarray, others: np.ndarray, order: np.ndarray, visits: np.ndarray, lists: np.ndarray, max_ratio: float
) -> tuple[np.ndarray, np.ndarray]:
    """Compare the shortlisted descriptors in full, as `nearest` returns it. The lists' columns are in `order`."""
    nearest, ratios = np.full(len(own), -1, np.int64), np.ones(len(own))
    for row in range(len(own)):
        least = runner_up = taken = np.int32(2**31 - 1)
        best = 0
        for candidate in range(min(_CANDIDATES, len(others))):
            if candidate == _FIRST_CANDIDATES and least >= max(_UNCLEAR, max_ratio) ** 2 * runner_up:
                break
            entry = lowest = np.int32(-(2**31))
            for lane in range(lists.shape[1]):
                entry = max(entry, lists[row, lane] if lists[row, lane] < taken else lowest)
            taken, column = entry, int(entry & 0xFFFF)
            distance = squared_distance(own, row, others, order[column])
            best = column if distance < least else best
            least, runner_up = min(least, distance), min(runner_up, max(least, distance))
        if least >= max_ratio**2 * runner_up:
            continue
        listed = best
        for column in range(listed % LANES, len(others), LANES):  # a list has one of each lane, which hides its rivals
            if visits[row, column // LANES] and column != listed:
                distance = squared_distance(own, row, others, order[column])
                best = column if distance < least else best
                least, runner_up = min(least, distance), min(runner_up, max(least, distance))
        if least < max_ratio**2 * runner_up:
            nearest[row], ratios[row] = order[best], np.sqrt(least / runner_up)
    return nearest, ratios
