"""Where to compute. A GPU is used once it has done real work, and with `auto` only until it first fails."""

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
_verdicts: Path | None = None


def share_verdicts(folder: Path) -> None:
    """Processes that name one folder say only once that a GPU has failed, and those that start later avoid it."""
    global _verdicts
    _verdicts = folder


@cache
def has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


class Gpu:
    """The GPU as one library drives it. `prove` returns False if that finds none, and raises if it cannot use it."""

    def __init__(self, library: str, prove: Callable[[], bool]) -> None:
        self._library = library
        self._prove = prove
        self._works: bool | None = None
        self._fault = ""

    def is_used(self, wish: Device) -> bool:
        """Without NVIDIA's driver there is no need to spend seconds on importing the library."""
        if wish == "cpu" or not has_driver():
            return False
        if self._works is None and wish == "auto" and self._verdict and self._verdict.exists():
            return False
        if self._works is None:
            try:
                self._works = self._prove()
            except Exception as error:  # a GPU that is too old, full or broken raises many kinds
                self._works, self._fault = False, describe_error(error)
                self.give_up(wish, error)
        if self._fault and wish == "cuda":
            raise _refusal(f"{self._library} cannot use the GPU ({self._fault})")
        return self._works

    def give_up(self, wish: Device, error: Exception) -> None:
        """Take the processor from now on, if the user has left the choice open."""
        if wish != "auto":
            return
        self._works, self._fault = False, describe_error(error)
        with suppress(FileExistsError):
            if self._verdict:
                self._verdict.touch(exist_ok=False)
            log.warning("%s cannot use the GPU (%s); going on with the CPU", self._library, self._fault)

    @property
    def _verdict(self) -> Path | None:
        return _verdicts / f"{self._library}.no-gpu" if _verdicts else None


def _refusal(cause: str) -> CovimapError:
    return CovimapError(f'the launch file says device = "cuda", but {cause}')


def _prove_torch() -> bool:
    import torch

    with warnings.catch_warnings(action="ignore"):  # torch warns of an old GPU at length, in every process
        if not torch.cuda.is_available():
            return False
        values = torch.arange(256 * 128, dtype=torch.float32).reshape(256, 128) % 251
        here, there = ((side @ side.T).topk(2).values.cpu() for side in (values, values.to("cuda")))
    if not torch.equal(here, there):
        raise ArithmeticError("a product came out wrong")
    return True


_TORCH = Gpu("torch", _prove_torch)


def choose_device(wish: Device) -> str:
    """torch's device."""
    if _TORCH.is_used(wish):
        return "cuda"
    if wish == "cuda":
        cause = "torch finds no GPU; is it a CUDA build?" if has_driver() else "this machine has no NVIDIA driver"
        raise _refusal(cause)
    return "cpu"


def compute(wish: Device, work: Callable[[str], Value]) -> Value:
    """`work` takes torch's device. With `auto`, what fails on the GPU is done again on the processor."""
    if wish != "auto" or choose_device(wish) == "cpu":
        return work(choose_device(wish))
    try:
        return work("cuda")
    except Exception as error:
        done = work("cpu")  # if this fails too, the GPU was not to blame
        _TORCH.give_up(wish, error)
        return done
