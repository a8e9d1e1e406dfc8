"""Where to compute."""

import ctypes
from functools import cache

from covimap.nodes.common.options import Device
from covimap.protocol.errors import CovimapError


def choose_device(wish: Device) -> str:
    if wish == "cuda" and not _has_gpu():
        cause = "torch finds no GPU; is it a CUDA build?" if has_driver() else "this machine has no NVIDIA driver"
        raise CovimapError(f'the launch file says device = "cuda", but {cause}')
    return "cuda" if wish != "cpu" and _has_gpu() else "cpu"


@cache
def has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


@cache
def _has_gpu() -> bool:
    """Without NVIDIA's driver there is no need to spend seconds on importing torch."""
    if not has_driver():
        return False

    import torch

    return torch.cuda.is_available()
