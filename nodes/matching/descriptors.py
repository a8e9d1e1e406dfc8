"""Nearest neighbours between two sets of descriptors, with the ratio test and the mutual check."""

import time
from functools import cache

import numpy as np
import torch

from covimap.nodes.common.jit import kernel

_BLOCK_ROWS = 128  # a block of products stays in the processor's cache
_FAR = np.int32(2**30)


def match(first: np.ndarray, second: np.ndarray, max_ratio: float, device: str = "cpu") -> np.ndarray:
    """Rows (m, 2) of uint8 descriptors that are each other's nearest, and clearly nearer than the next."""
    if min(len(first), len(second)) < 2:
        return np.zeros((0, 2), np.int64)
    # Shifting into int8 leaves distances as they are.
    a, b = (first ^ 0x80).view(np.int8), (second ^ 0x80).view(np.int8)
    norms_a, norms_b = _squared_norms(a), _squared_norms(b)
    nearest, distance = np.empty(len(a), np.int32), np.empty(len(a), np.int32)
    best, runner_up = np.full(len(b), _FAR), np.full(len(b), _FAR)

    kind = _number_type(device)
    left, right = torch.from_numpy(a).to(device, kind), torch.from_numpy(b).to(device, kind).T
    step = _BLOCK_ROWS if device == "cpu" else 32 * _BLOCK_ROWS
    for start in range(0, len(a), step):
        rows = slice(start, start + step)
        products = _product(left[rows], right).numpy()
        _scan(products, norms_a[rows], norms_b, max_ratio**2, nearest[rows], distance[rows], best, runner_up)

    found = np.flatnonzero(nearest >= 0)
    partners = nearest[found]
    mutual = (best[partners] == distance[found]) & (best[partners] < max_ratio**2 * runner_up[partners])
    return np.column_stack([found[mutual], partners[mutual]])


def _product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    return torch._int_mm(left, right) if left.dtype == torch.int8 else (left @ right).to("cpu", torch.int32)


@cache
def _number_type(device: str) -> torch.dtype:
    """int8 where torch's private product exists, is exact and is the faster. float32 is exact for these sums."""
    if device != "cpu":
        return torch.float32
    sample = torch.from_numpy(np.random.default_rng(0).integers(-128, 128, (1024, 128), dtype=np.int8))
    seconds, results = {}, {}
    for kind in (torch.float32, torch.int8):
        values = sample.to(kind)
        try:
            for _ in range(2):  # the first product sets the library up
                started = time.thread_time()
                results[kind] = _product(values[:_BLOCK_ROWS], values.T)
                seconds[kind] = time.thread_time() - started
        except (AttributeError, RuntimeError):
            return torch.float32
    exact = torch.equal(results[torch.int8], results[torch.float32])
    return torch.int8 if exact and seconds[torch.int8] < seconds[torch.float32] else torch.float32


@kernel
def _squared_norms(descriptors: np.ndarray) -> np.ndarray:
    norms = np.zeros(len(descriptors), np.int32)
    for row in range(len(descriptors)):
        total = np.int32(0)
        for column in range(descriptors.shape[1]):
            total = np.int32(total + np.int32(descriptors[row, column]) * np.int32(descriptors[row, column]))
        norms[row] = total
    return norms


@kernel
def _scan(
    products: np.ndarray,
    norms_a: np.ndarray,
    norms_b: np.ndarray,
    squared_ratio: float,
    nearest: np.ndarray,
    distance: np.ndarray,
    best: np.ndarray,
    runner_up: np.ndarray,
) -> None:
    """Write each row's nearest column, or -1 if it fails the ratio test, and update each column's two best.

    The casts keep the loops in 32 bits and free of branches, so that they compile to vector instructions.
    """
    i32 = np.int32
    for row in range(products.shape[0]):
        values, own, least = products[row], norms_a[row], _FAR
        for column in range(len(values)):
            d = i32(own + norms_b[column] - 2 * values[column])
            values[column] = d
            least = min(least, d)
            runner_up[column] = min(runner_up[column], max(best[column], d))
            best[column] = min(best[column], d)
        limit, close, where = i32(np.minimum(least / squared_ratio, _FAR)), i32(0), i32(0)
        for column in range(len(values)):
            within = values[column] <= limit
            close = i32(close + i32(within))
            where = i32(where + (i32(column) if within else i32(0)))
        nearest[row] = where if close == 1 else -1
        distance[row] = least
