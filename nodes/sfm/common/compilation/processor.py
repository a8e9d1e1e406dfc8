"""What the processor that kernels are compiled for can do."""

from numba import config
from numba.core.codegen import get_host_cpu_features


def has_instructions(name: str) -> bool:
    """Return whether kernels may use a set of instructions, which has LLVM's `name`."""
    return f"+{name}" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(",")
