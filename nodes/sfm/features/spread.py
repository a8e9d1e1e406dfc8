"""Choose features that are strong and cover the image."""

import numpy as np

_CELLS = 200


def select_features(
    xy: np.ndarray, response: np.ndarray, shape: tuple[int, ...], count: int, mask: np.ndarray | None = None
) -> np.ndarray:
    """Return the rows of at most `count` of the features at `xy` (n, 2), best first.

    A feature's response is discounted by the number of stronger ones in its cell of a grid.
    Those where `mask` (h, w) bool is false take no part.
    """
    if mask is not None:
        column, row = np.clip(xy.astype(int), 0, (shape[1] - 1, shape[0] - 1)).T
        rows = np.flatnonzero(mask[row, column])
        return rows[select_features(xy[rows], response[rows], shape, count)]
    side = np.sqrt(shape[0] * shape[1] / _CELLS)
    cell = (xy[:, 1] // side).astype(np.int64) * (int(shape[1] / side) + 1) + (xy[:, 0] // side).astype(np.int64)
    order = np.lexsort((-response, cell))
    rank = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    return order[np.argsort(-response[order] / np.sqrt(1 + rank), kind="stable")[:count]]
