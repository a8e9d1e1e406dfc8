"""Shortlists from torch's matrix product on a GPU."""

import numpy as np
import torch

from covimap.nodes.matching.nearest.codes import EMPTY, LANES, half_norms

_ROWS = 8192


def shortlists(rows: np.ndarray, columns: np.ndarray, device: str) -> np.ndarray:
    """(n, LANES) int32, as `codes` describes them. float32 holds the scores exactly, and half precision would not."""
    padding = -len(columns) % LANES
    start = np.pad(-half_norms(columns), (0, padding), constant_values=EMPTY)
    left, right, offset = (
        torch.from_numpy(array).to(device).float() for array in (rows, np.pad(columns, ((0, padding), (0, 0))), start)
    )
    found = []
    for block in left.split(_ROWS):
        scores, panel = torch.addmm(offset, block, right.T).view(len(block), -1, LANES).max(dim=1)
        found.append(scores.int() * 2**16 + panel.int() * LANES)
    return torch.cat(found).cpu().numpy() + np.arange(LANES, dtype=np.int32)
