"""The two nearest descriptors in both directions, from torch's matrix product on a GPU."""

import numpy as np
import torch

_ROWS = 8192


def two_nearest(first: np.ndarray, second: np.ndarray, device: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each of `first`'s nearest in `second`, and the two least squared distances (2, n) of each side.

    Only the results leave the device. float32 holds the sums of centred bytes exactly, and half precision would not.
    """
    left, right = (torch.from_numpy((side ^ 0x80).view(np.int8)).to(device).float() for side in (first, second))
    norms, rows, columns = right.square().sum(dim=1), [], []
    for block in left.split(_ROWS):
        distances = torch.addmm(norms, block, right.T, alpha=-2) + block.square().sum(dim=1, keepdim=True)
        rows.append(distances.topk(2, dim=1, largest=False))
        columns.append(distances.topk(min(2, len(block)), dim=0, largest=False).values)
    nearest, least = torch.cat([row.indices[:, 0] for row in rows]), torch.cat([row.values for row in rows]).T
    by_column = torch.cat(columns).topk(2, dim=0, largest=False).values
    return nearest.cpu().numpy(), least.cpu().numpy(), by_column.cpu().numpy()
