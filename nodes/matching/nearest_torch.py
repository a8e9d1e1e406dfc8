"""The two nearest descriptors in both directions, from torch's matrix product, on a GPU or any processor."""

import time
from functools import cache

import numpy as np
import torch

from covimap.nodes.common.compilation.jit import kernel

_BLOCK_ROWS = 128  # a block of products stays in the processor's cache
_GPU_ROWS = 8192
_FAR = np.int32(2**30)

Nearest = tuple[np.ndarray, np.ndarray, np.ndarray]


def two_nearest(first: np.ndarray, second: np.ndarray, device: str) -> Nearest:
    """Each of `first`'s nearest in `second`, and the two least squared distances (2, n) of each side."""
    # Shifting into int8 leaves distances as they are.
    a, b = (first ^ 0x80).view(np.int8), (second ^ 0x80).view(np.int8)
    return _by_scanning(a, b) if device == "cpu" else on_device(a, b, device)


def on_device(a: np.ndarray, b: np.ndarray, device: str) -> Nearest:
    """Only the results leave the device. float32 holds these sums exactly, and half precision would not."""
    left, right = (torch.from_numpy(side).to(device).float() for side in (a, b))
    norms, rows, columns = right.square().sum(dim=1), [], []
    for block in left.split(_GPU_ROWS):
        distances = torch.addmm(norms, block, right.T, alpha=-2) + block.square().sum(dim=1, keepdim=True)
        rows.append(distances.topk(2, dim=1, largest=False))
        columns.append(distances.topk(min(2, len(block)), dim=0, largest=False).values)
    nearest, least = torch.cat([row.indices[:, 0] for row in rows]), torch.cat([row.values for row in rows]).T
    by_column = torch.cat(columns).topk(2, dim=0, largest=False).values
    return nearest.cpu().numpy(), least.cpu().numpy(), by_column.cpu().numpy()


def _by_scanning(a: np.ndarray, b: np.ndarray) -> Nearest:
    norms_a, norms_b = (np.einsum("ij,ij->i", side, side, dtype=np.int32) for side in (a, b))
    nearest, rows, columns = np.empty(len(a), np.int64), np.empty((len(a), 2), np.int32), np.full((2, len(b)), _FAR)
    left, right = torch.from_numpy(a).to(_number_type()), torch.from_numpy(b).to(_number_type()).T
    for start in range(0, len(a), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        _scan(_product(left[block], right).numpy(), norms_a[block], norms_b, nearest[block], rows[block], *columns)
    return nearest, rows.T, columns


def _product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    return torch._int_mm(left, right) if left.dtype == torch.int8 else (left @ right).to(torch.int32)


@cache
def _number_type() -> torch.dtype:
    """int8 where torch's private product exists, is exact and is the faster. float32 is exact for these sums."""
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
def _scan(
    products: np.ndarray,
    norms_a: np.ndarray,
    norms_b: np.ndarray,
    nearest: np.ndarray,
    rows: np.ndarray,
    best: np.ndarray,
    runner_up: np.ndarray,
) -> None:
    """Write each row's nearest column and two least distances, and update each column's two least.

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
        second, ties, where = _FAR, i32(0), i32(0)
        for column in range(len(values)):
            hit = values[column] == least
            second = min(second, _FAR if hit else values[column])
            ties = i32(ties + i32(hit))
            where = max(where, i32(column) if hit else i32(0))
        nearest[row], rows[row, 0], rows[row, 1] = where, least, second if ties == 1 else least
