"""Mark a lens model's functions now and compile them later, so that they can also run without loading numba."""

from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def _marker(decorator: str) -> Callable[[Function], Function]:
    def mark(function: Function) -> Function:
        vars(function)["compile_with"] = decorator
        return function

    return mark


inner, seldom = _marker("inner"), _marker("seldom")


def compiled(model: ModuleType) -> dict[str, Any]:
    """Return a copy of a module's names, in which the marked functions are compiled and call each other."""
    from covimap.nodes.sfm.common.compilation import jit

    names = dict(vars(model))
    for name, value in vars(model).items():
        if decorator := getattr(value, "compile_with", None):
            names[name] = getattr(jit, decorator)(FunctionType(value.__code__, names))
    return names
