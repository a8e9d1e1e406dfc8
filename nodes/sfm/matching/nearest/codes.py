"""Short codes of descriptors, and the form of the shortlists that are made from them.

A code's *score* against another is `one @ other - other @ other // 2`, which rises as they get nearer. Column `c` of
the other side belongs to lane `c % LANES` of panel `c // LANES`. A row's shortlist holds the best of each lane among
the panels that it visits, the first among equals, as `score * 2**16 + c`. A lane without a column scores `EMPTY`.
"""

from functools import cache

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel

SIZE = 32
LANES = 64
EMPTY = -(2**15)
LARGEST = 63  # of an element, so that two products of bytes add up in 16 bits
_LENGTH = 120  # of the longest code, so that a score fits 16 bits too
_SAMPLES = 512
_FINER = 4  # steps for each step of a descriptor, until the codes are scaled
_BLOCK = 512  # descriptors, that stay in the cache as floats


class Coder:
    """Gives descriptors codes (n, SIZE) int8: their projections on the directions in which one image's vary most.

    `codes` are those of that image. Integers make all processors agree.
    """

    def __init__(self, descriptors: np.ndarray) -> None:
        sample = descriptors[:: -(-len(descriptors) // _SAMPLES)].astype(np.float32)
        centre = sample.mean(axis=0)
        self._basis = _FINER * _main_directions(sample - centre)
        self._centre = (centre @ self._basis).astype(np.int32)
        projected = self._projected(descriptors)
        self._longest = int(np.einsum("ij,ij->i", projected, projected).max())
        self.codes = _scaled(projected, self._longest)

    def encode(self, descriptors: np.ndarray) -> np.ndarray:
        return _scaled(self._projected(descriptors), self._longest)

    def _projected(self, descriptors: np.ndarray) -> np.ndarray:
        projected = np.empty((len(descriptors), SIZE), np.int32)
        for at in range(0, len(descriptors), _BLOCK):
            projected[at : at + _BLOCK] = descriptors[at : at + _BLOCK].astype(np.float32) @ self._basis
        projected -= self._centre
        return projected


@kernel
def _scaled(codes: np.ndarray, longest: int) -> np.ndarray:
    """Scale the codes so that one of the squared length `longest` has `_LENGTH`, and none has more."""
    rounded = np.empty(codes.shape, np.int8)
    for row in range(len(codes)):
        length = np.int32(0)
        for n in range(codes.shape[1]):
            length = np.int32(length + np.int32(codes[row, n] * codes[row, n]))
        scale = np.int32((_LENGTH << 16) / (np.floor(np.sqrt(max(int(length), longest) + 0.5)) + 1))
        for n in range(codes.shape[1]):
            value = np.int32(np.int32(codes[row, n] * scale + 2**15) >> 16)
            rounded[row, n] = min(max(value, np.int32(-LARGEST)), np.int32(LARGEST))
    return rounded


@kernel
def in_panels(columns: np.ndarray, shift: int, together: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the codes as (panel, SIZE / together, LANES, together) int8, and initial scores (panel, LANES) int16.

    The initial score cancels what a `shift` of each element of the other side adds. Sums may overflow on the way.
    """
    count = -(-len(columns) // LANES)
    panels = np.zeros((count, SIZE // together, LANES, together), np.int8)
    start, flat = np.full((count, LANES), EMPTY, np.int16), panels.ravel()
    places = np.array([n // together * LANES * together + n % together for n in range(SIZE)])
    for column in range(len(columns)):
        panel, lane, squares, total = column // LANES, column % LANES, 0, 0
        for n in range(columns.shape[1]):
            squares, total = squares + columns[column, n] ** 2, total + columns[column, n]
        for n in range(columns.shape[1]):
            flat[np.uint64(panel * SIZE * LANES + lane * together + places[n])] = columns[column, n]
        start[panel, lane] = -(squares // 2) - shift * total
    return panels, start


def _main_directions(centred: np.ndarray) -> np.ndarray:
    """Return the principal subspace (d, SIZE), mixed so that the directions share the variance and none is clipped."""
    scatter, basis = centred.T @ centred, _random_rotation(centred.shape[1])[:SIZE]
    for _ in range(2):
        basis = _orthonormal(basis @ scatter @ scatter)
    return basis.T @ _random_rotation(SIZE)[: len(basis)]


@kernel
def _orthonormal(given: np.ndarray) -> np.ndarray:
    """Orthonormalise the rows by Gram-Schmidt. One that adds no direction becomes zero."""
    rows = given.astype(np.float64)
    for row in range(len(rows)):
        before = _dot(rows, row, row)
        for earlier in range(row):
            share = _dot(rows, row, earlier)
            for n in range(rows.shape[1]):
                rows[row, n] -= share * rows[earlier, n]
        left = _dot(rows, row, row)
        scale = 1 / np.sqrt(left) if left > 1e-16 * before else 0.0
        for n in range(rows.shape[1]):
            rows[row, n] *= scale
    return rows.astype(np.float32)


@inner
def _dot(rows: np.ndarray, one: int, other: int) -> float:
    total = 0.0
    for n in range(rows.shape[1]):  # with NumPy's own `sum`, loading the kernel would import scipy
        total += rows[one, n] * rows[other, n]
    return total


@cache
def _random_rotation(size: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0].astype(np.float32)
