"""Choose features that are strong and cover the image."""

import numpy as np

_CELLS = 200


def spread(
    xy: np.ndarray, strength: np.ndarray, shape: tuple[int, ...], count: int, mask: np.ndarray | None = None
) -> np.ndarray:
    """The rows of at most `count` of the features at `xy` (n, 2), best first.

    A feature's strength is discounted by the number of stronger ones in its cell of a grid.
    Those where `mask` (h, w) bool is false take no part.
    """
    if mask is not None:
        column, row = np.clip(xy.astype(int), 0, (shape[1] - 1, shape[0] - 1)).T
        rows = np.flatnonzero(mask[row, column])
        return rows[spread(xy[rows], strength[rows], shape, count)]
    side = np.sqrt(shape[0] * shape[1] / _CELLS)
    cell = (xy[:, 1] // side).astype(np.int64) * (int(shape[1] / side) + 1) + (xy[:, 0] // side).astype(np.int64)
    order = np.lexsort((-strength, cell))
    rank = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    return order[np.argsort(-strength[order] / np.sqrt(1 + rank), kind="stable")[:count]]
