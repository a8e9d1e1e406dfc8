"""Choose the CPU or the GPU. A GPU is used once it passes a self-test, and with `auto` only until it first fails."""

import ctypes
import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from covimap.nodes.sfm.common.options import Device
from covimap.protocol.errors import CovimapError, describe_error

Value = TypeVar("Value")

log = logging.getLogger(__name__)
_failure_folder: Path | None = None


def share_gpu_failures(folder: Path) -> None:
    """Record GPU failures in `folder`. Processes that share it warn only once, and later ones avoid the GPU."""
    global _failure_folder
    _failure_folder = folder


@cache
def has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


class Gpu:
    """The GPU as one library drives it. `self_test` returns False if it finds none, and raises if it cannot use it."""

    def __init__(self, library: str, self_test: Callable[[], bool]) -> None:
        self._library = library
        self._self_test = self_test
        self._works: bool | None = None
        self._fault = ""

    def is_used(self, requested: Device) -> bool:
        """Return whether the library is to use the GPU, testing it on the first call."""
        if requested == "cpu" or not has_driver():  # this spares the seconds that importing the library takes
            return False
        if self._works is None and requested == "auto" and self._failure_marker and self._failure_marker.exists():
            return False
        if self._works is None:
            try:
                self._works = self._self_test()
            except Exception as error:  # a GPU that is too old, full or broken raises many kinds
                self._works, self._fault = False, describe_error(error)
                self.fall_back(requested, error)
        if self._fault and requested == "cuda":
            raise _refusal(f"{self._library} cannot use the GPU ({self._fault})")
        return self._works

    def fall_back(self, requested: Device, error: Exception) -> None:
        """Fall back to the CPU from now on, if the device is `auto`."""
        if requested != "auto":
            return
        self._works, self._fault = False, describe_error(error)
        with suppress(FileExistsError):
            if self._failure_marker:
                self._failure_marker.touch(exist_ok=False)
            log.warning("%s cannot use the GPU (%s); going on with the CPU", self._library, self._fault)

    @property
    def _failure_marker(self) -> Path | None:
        return _failure_folder / f"{self._library}.no-gpu" if _failure_folder else None


def _refusal(cause: str) -> CovimapError:
    return CovimapError(f'the launch file says device = "cuda", but {cause}')


def _test_torch() -> bool:
    import torch

    with warnings.catch_warnings(action="ignore"):  # torch warns of an old GPU at length, in every process
        if not torch.cuda.is_available():
            return False
        values = torch.arange(256 * 128, dtype=torch.float32).reshape(256, 128) % 251
        here, there = ((side @ side.T).topk(2).values.cpu() for side in (values, values.to("cuda")))
    if not torch.equal(here, there):
        raise ArithmeticError("a product came out wrong")
    return True


_TORCH = Gpu("torch", _test_torch)


def choose_device(requested: Device) -> str:
    """Return torch's device name. Raises CovimapError if `cuda` is requested and cannot be used."""
    if _TORCH.is_used(requested):
        return "cuda"
    if requested == "cuda":
        cause = "torch finds no GPU; is it a CUDA build?" if has_driver() else "this machine has no NVIDIA driver"
        raise _refusal(cause)
    return "cpu"


def compute(requested: Device, work: Callable[[str], Value]) -> Value:
    """Call `work` with torch's device name. With `auto`, what fails on the GPU is done again on the CPU."""
    if requested != "auto" or choose_device(requested) == "cpu":
        return work(choose_device(requested))
    try:
        return work("cuda")
    except Exception as error:
        done = work("cpu")  # if this fails too, the GPU was not to blame
        _TORCH.fall_back(requested, error)
        return done
