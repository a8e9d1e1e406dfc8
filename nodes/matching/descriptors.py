"""Nearest neighbours between two sets of descriptors, with the ratio test and the mutual check."""

import numpy as np

from covimap.nodes.matching import nearest_portable, nearest_x86


def match(first: np.ndarray, second: np.ndarray, max_ratio: float, device: str = "cpu") -> np.ndarray:
    """Rows (m, 2) of uint8 descriptors that are each other's nearest, and clearly nearer than the next."""
    if min(len(first), len(second)) < 2:
        return np.zeros((0, 2), np.int64)
    if device != "cpu":
        from covimap.nodes.matching import nearest_torch  # takes as long to import as 300 pairs to match

        nearest, rows, columns = nearest_torch.two_nearest(first, second, device)
    else:
        nearest, rows, columns = (nearest_x86 if nearest_x86.HAS_AVX2 else nearest_portable).two_nearest(first, second)
    found = np.flatnonzero(rows[0] < max_ratio**2 * rows[1])
    best, runner_up = columns[:, nearest[found]]
    found = found[(best == rows[0, found]) & (best < max_ratio**2 * runner_up)]
    return np.column_stack([found, nearest[found]])
