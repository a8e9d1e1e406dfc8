"""Shortlists in loops that the compiler vectorises for any processor."""

import numpy as np

from covimap.nodes.common.compilation.jit import kernel
from covimap.nodes.matching.nearest.codes import EMPTY, LANES, SIZE, half_norms


def shortlists(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(n, LANES) int32, as `codes` describes them."""
    padding = -len(columns) % LANES
    panels = np.pad(columns, ((0, padding), (0, 0))).reshape(-1, LANES, SIZE).transpose(0, 2, 1)
    start = np.pad(-half_norms(columns), (0, padding), constant_values=EMPTY).astype(np.int16)
    return _search(rows.astype(np.int16), panels.astype(np.int16, order="C"), start.reshape(-1, LANES))


@kernel
def _search(rows: np.ndarray, panels: np.ndarray, start: np.ndarray) -> np.ndarray:
    lanes = start.shape[1]  # not the constant: the compiler would unroll the loops over it, and not vectorise them
    found, scores = np.full((len(rows), lanes), EMPTY << 16, np.int32), np.empty(lanes, np.int16)
    for panel in range(len(panels)):
        for row in range(len(rows)):
            for lane in range(lanes):
                score = start[panel, lane]
                for n in range(SIZE):
                    score = np.int16(score + np.int16(rows[row, n] * panels[panel, n, lane]))  # in narrow lanes
                scores[lane] = score
            for lane in range(lanes):
                entry = np.int32(np.int32(scores[lane]) << 16)
                better = entry > found[row, lane]
                found[row, lane] = np.int32(entry + panel * lanes + lane) if better else found[row, lane]
    return found
