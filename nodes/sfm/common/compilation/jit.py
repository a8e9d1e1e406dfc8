"""Compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from covimap.nodes.sfm.common.compilation.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math but the assumption that no infinity or NaN occurs.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_FOR_KERNELS = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL."""
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True)(function)
    compiled._cache = KernelCache(function)
    return compiled


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It may not allocate, which spares it all reference counting."""
    return numba.njit(**_FOR_KERNELS, forceinline=True)(function)


def seldom(function: Function) -> Function:
    """Compile like `inner`, but without inlining, for a rare branch: inlining it everywhere slows the compiler."""
    return numba.njit(**_FOR_KERNELS)(function)
