"""Import this to do ahead of time what numba does when a process loads its first kernel."""

import numba.cpython.charseq
import numba.cpython.numbers
import numba.np.arrayobj  # noqa: F401
import numpy.ma  # noqa: F401
from numba.core import entrypoints
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

import covimap.nodes.sfm.common.compilation.jit  # noqa: F401

entrypoints.init_all()
rtsys.initialize(cpu_target.target_context)
