"""The two nearest descriptors in both directions, in loops that the compiler vectorises for any processor."""

import numpy as np

from covimap.nodes.common.compilation.jit import kernel

_FAR = np.int32(2**30)


def two_nearest(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each of `first`'s nearest in `second`, and the two least squared distances (2, n) of each side."""
    return _search(first.astype(np.int16), second.astype(np.int16))


@kernel
def _search(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    nearest = np.zeros(len(first), np.int64)
    rows, columns = np.full((2, len(first)), _FAR), np.full((2, len(second)), _FAR)
    for row in range(len(first)):
        least = runner_up = _FAR
        for column in range(len(second)):
            # The casts keep the sum in narrow lanes.
            distance = np.int32(0)
            for n in range(first.shape[1]):
                difference = np.int32(np.int16(first[row, n] - second[column, n]))
                distance = np.int32(distance + np.int32(difference * difference))
            if distance < least:
                nearest[row] = column
            least, runner_up = min(least, distance), min(runner_up, max(least, distance))
            columns[1, column] = min(columns[1, column], max(columns[0, column], distance))
            columns[0, column] = min(columns[0, column], distance)
        rows[0, row], rows[1, row] = least, runner_up
    return nearest, rows, columns
