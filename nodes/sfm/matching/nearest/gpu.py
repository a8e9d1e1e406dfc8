"""Shortlists from torch's matrix product on a GPU."""

import numpy as np
import torch

from covimap.nodes.sfm.matching.nearest.codes import EMPTY, LANES, SIZE, in_panels

_ROWS = 8192


def shortlists(rows: np.ndarray, columns: np.ndarray, visits: np.ndarray, device: str) -> np.ndarray:
    """Return the shortlists that `codes` describes. float32 holds the scores exactly, and half precision would not."""
    panels, start = in_panels(columns, 0, SIZE)
    left, right, offset = (
        torch.from_numpy(array).to(device).float() for array in (rows, panels.reshape(-1, SIZE), start.ravel())
    )
    found = []
    for block, passed in zip(left.split(_ROWS), torch.from_numpy(~visits).to(device).split(_ROWS), strict=True):
        scores = torch.addmm(offset, block, right.T).view(len(block), -1, LANES)
        scores, panel = scores.masked_fill_(passed[:, :, None], EMPTY).max(dim=1)
        found.append(scores.int() * 2**16 + panel.int() * LANES)
    return torch.cat(found).cpu().numpy() + np.arange(LANES, dtype=np.int32)
