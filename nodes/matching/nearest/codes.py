"""Short codes of descriptors, and the form of the shortlists that are made from them.

A code's *score* against another is `one @ other - other @ other // 2`, which rises as they get nearer. Column `c` of
the other side belongs to lane `c % LANES`. A row's shortlist holds the best of each lane, the first among equals, as
`score * 2**16 + c`; `EMPTY` is the score of a lane without a column.
"""

from functools import cache

import numpy as np

SIZE = 32
LANES = 64
EMPTY = -(2**15)
LARGEST = 63  # of an element, so that two products of bytes add up in 16 bits
_LENGTH = 120  # of the longest code, so that a score does
_SAMPLES = 256  # of each side


def shorten(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes (n, SIZE) int8: the descriptors along the directions in which these two sets vary most."""
    sample = np.concatenate([side[:: -(-len(side) // _SAMPLES)] for side in (first, second)]).astype(np.float32)
    centre = sample.mean(axis=0)
    basis = _main_directions(sample - centre)
    codes = np.concatenate([first, second]).astype(np.float32) @ basis
    codes -= centre @ basis
    codes *= _LENGTH / max(np.sqrt(np.einsum("ij,ij->i", codes, codes).max()), 1)
    codes = np.rint(codes, out=codes).clip(-LARGEST, LARGEST, out=codes).astype(np.int8)
    return codes[: len(first)], codes[len(first) :]


def half_norms(codes: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", codes, codes, dtype=np.int32) // 2


def _main_directions(centred: np.ndarray) -> np.ndarray:
    """(d, SIZE), by subspace iteration. They are then mixed, so that each carries a like share and none is clipped."""
    size = centred.shape[1]
    scatter, basis = (centred.T @ centred).astype(np.float64), _turn(size)[:, :SIZE]
    for _ in range(2):
        basis = np.linalg.qr(scatter @ (scatter @ basis))[0]
    return (basis @ _turn(SIZE)[: basis.shape[1]]).astype(np.float32)


@cache
def _turn(size: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
