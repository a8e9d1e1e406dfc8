"""Arrays that grow."""

import numpy as np


def grown(array: np.ndarray, rows: int, fill: float = 0, *, sparse: bool = False) -> np.ndarray:
    """Return `array` if it has at least `rows` rows, else a longer copy with spare capacity, padded with `fill`.

    A `sparse` array is often all zeros, and is then not copied: pages that were never written take no memory.
    """
    if rows <= len(array):
        return array
    longer = np.zeros((max(rows + rows // 16, len(array) * 3 // 2), *array.shape[1:]), array.dtype)
    if not sparse or array.any():
        longer[: len(array)] = array
    if fill:
        longer[len(array) :] = fill
    return longer
