"""Streaming structure from motion. `reconstruct` maps photos or a video in one call, and `open` reads a stored map."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from covimap.protocol.errors import CovimapError
    from covimap.tools.api.maps import Map, open
    from covimap.tools.api.models import Model, Result
    from covimap.tools.api.running import reconstruct

__all__ = ["CovimapError", "Map", "Model", "Result", "open", "reconstruct"]

# Every process of a service imports this package, so the names are loaded only when they are used.
_MODULES = {
    "CovimapError": "protocol.errors",
    "Map": "tools.api.maps",
    "Model": "tools.api.models",
    "Result": "tools.api.models",
    "open": "tools.api.maps",
    "reconstruct": "tools.api.running",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'covimap' has no attribute {name!r}")
    return getattr(import_module(f"covimap.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
