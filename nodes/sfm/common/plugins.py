"""One-file plug-ins: a module of a package, chosen by name in the launch file."""

import importlib
import pkgutil
from types import ModuleType


def check_name(package: str, name: str) -> None:
    names = [module.name for module in pkgutil.iter_modules(importlib.import_module(package).__path__)]
    if name not in names:
        raise ValueError(f"unknown name {name!r}; choose from {', '.join(names)}")


def load(package: str, name: str) -> ModuleType:
    return importlib.import_module(f"{package}.{name}")
