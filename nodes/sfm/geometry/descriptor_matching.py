"""Compare small sets of descriptors: which match, and whether they match better in a mirror."""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel

_MAX_RATIO = 0.8  # Lowe's
_SIFT = (4, 4, 8)  # rows along the feature's orientation, columns, directions
# The strongest features of an image, which come first and are the likeliest to be in another.
_CANDIDATES_PER_VOTER = 4
_MIN_CANDIDATES = 256
_VOTE_RATIO = 0.7  # of the distances, plain against mirrored


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the squared distances (n, m) of descriptors (n, d) and (m, d). For bytes they are exact on any machine."""
    a, b = first.astype(np.float32), second.astype(np.float32)
    distances = a @ (-2 * b.T)
    distances += np.einsum("ij,ij->i", a, a)[:, None]
    distances += np.einsum("ij,ij->i", b, b)
    return distances


@inner
def squared_distance(own: np.ndarray, row: int, others: np.ndarray, column: int) -> np.int32:
    """Return the squared distance between two descriptors of bytes. The casts keep the sum in narrow lanes."""
    distance = np.int32(0)
    for n in range(own.shape[1]):
        difference = np.int32(np.int16(np.int16(own[row, n]) - np.int16(others[column, n])))
        distance = np.int32(distance + np.int32(difference * difference))
    return distance


def distances_to(own: np.ndarray, others: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the squared distances (n, k) from each of the `own` descriptors to its `columns` (n, k) of the others."""
    if own.dtype != np.uint8:
        return np.column_stack([np.sum((own.astype(np.float32) - others[column]) ** 2, axis=1) for column in columns.T])
    return _distances_to(*(np.require(array, requirements=["C", "W"]) for array in (own, others, columns)))


@kernel
def _distances_to(own: np.ndarray, others: np.ndarray, columns: np.ndarray) -> np.ndarray:
    distances = np.empty(columns.shape, np.int32)
    for row in range(len(own)):
        for rank in range(columns.shape[1]):
            distances[row, rank] = squared_distance(own, row, others, columns[row, rank])
    return distances


def mutual_matches(first: np.ndarray, second: np.ndarray, ratio: float = _MAX_RATIO) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of each set that are mutual nearest neighbours and pass the ratio test."""
    if min(len(first), len(second)) < 2:
        return np.arange(0), np.arange(0)
    distances = squared_distances(first, second)
    columns, clear = _nearest(distances, ratio)
    rows = np.flatnonzero(clear)
    rows = rows[distances[:, columns[rows]].argmin(axis=0) == rows]
    return rows, columns[rows]


def _nearest(distances: np.ndarray, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.arange(len(distances)), distances.argmin(axis=1)
    least = distances[rows, columns]
    distances[rows, columns] = np.inf
    clear = least < ratio**2 * distances.min(axis=1)
    distances[rows, columns] = least
    return columns, clear


def mirrored(descriptors: np.ndarray) -> np.ndarray:
    """Return the SIFT descriptors (n, 128) that the same features have in a mirrored image."""
    return descriptors.reshape(-1, *_SIFT)[:, ::-1, :, -np.arange(_SIFT[2])].reshape(descriptors.shape)


def mirror_votes(voters: np.ndarray, second: np.ndarray) -> tuple[int, int]:
    """Count the descriptors `voters` that match the second image only as they are, and those only when mirrored.

    A symmetric feature has no vote. Descriptors other than SIFT's are never found mirrored.
    """
    if min(len(voters), len(second)) < 2 or voters.shape[1] != np.prod(_SIFT):
        return 0, 0
    distances = squared_distances(
        np.vstack([voters, mirrored(voters)]), second[: max(_MIN_CANDIDATES, _CANDIDATES_PER_VOTER * len(voters))]
    )
    plain, flipped = distances.min(axis=1).reshape(2, -1)
    return int((plain < _VOTE_RATIO**2 * flipped).sum()), int((flipped < _VOTE_RATIO**2 * plain).sum())
