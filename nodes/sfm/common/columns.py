"""Arrays that grow."""

import numpy as np


def grown(array: np.ndarray, rows: int, fill: float = 0) -> np.ndarray:
    """Return `array` if it has at least `rows` rows, else a longer copy with spare capacity, padded with `fill`."""
    if rows <= len(array):
        return array
    longer = np.zeros((max(rows + rows // 16, len(array) * 3 // 2), *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    if fill:
        longer[len(array) :] = fill
    return longer
