"""Shortlists in loops that the compiler vectorises for any processor."""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.matching.nearest.codes import EMPTY, SIZE, in_panels


def shortlists(rows: np.ndarray, columns: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Return the shortlists (n, LANES) int32 that `codes` describes."""
    panels, start = in_panels(columns, 0, 1)
    return _search(rows.astype(np.int16), panels[..., 0].astype(np.int16), start, visits)


@kernel
def _search(rows: np.ndarray, panels: np.ndarray, start: np.ndarray, visits: np.ndarray) -> np.ndarray:
    lanes = start.shape[1]  # not the constant: the compiler would unroll the loops over it, and not vectorise them
    found, scores = np.full((len(rows), lanes), EMPTY << 16, np.int32), np.empty(lanes, np.int16)
    for panel in range(len(panels)):
        for row in range(len(rows)):
            if not visits[row, panel]:
                continue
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
