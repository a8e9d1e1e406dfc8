"""Compile the kernels ahead of their use, on all cores: `python -m covimap.launch.compiling`.

A process would compile each kernel when it first calls it, one after another. Here the work is cut into jobs, each of
which calls some kernels on tiny input in a process of its own. The cache's locks keep any from being compiled twice.
"""

import gc
import hashlib
import importlib
import importlib.util
import os
import subprocess
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from covimap.launch.forks import spawn
from covimap.nodes.sfm.common.compilation.cache_folder import LIBRARY, cache_folder
from covimap.nodes.system import end_with_parent

_MAPPER = "covimap.nodes.sfm.mapping.warm_up"
# By name, the module with a function of that name. Extraction and matching compile their own kernels as they start.
FIRST = dict.fromkeys(("triangulation", "adjustment", "review", "registration"), _MAPPER)
LATER = {
    "repairs": _MAPPER,
    "load_extraction": "covimap.nodes.extraction.worker",
    "load_matching": "covimap.nodes.matching.worker",
    "load_patch_graph": "covimap.nodes.sfm.matching.patches",
    "load_reranking": "covimap.nodes.sfm.retrieval.asmk",
    "load_tracking": "covimap.nodes.sfm.tracking.tracker",
}
_LATER_NICENESS = 19


@cache
def _stamp() -> str:
    """Return what identifies this installation's sources and compiler."""
    numba = importlib.util.find_spec("numba")
    files = [*sorted(LIBRARY.rglob("*.py")), *([Path(numba.origin)] if numba and numba.origin else [])]
    return hashlib.sha256(repr((sys.version, [(f, f.stat().st_mtime_ns) for f in files])).encode()).hexdigest()[:12]


def _mark(job: str) -> Path:
    return cache_folder() / f"compiled-{job}-{_stamp()}"


def undone(*, everything: bool) -> list[str]:
    return [job for job in (*FIRST, *(LATER if everything else ())) if not _mark(job).exists()]


@contextmanager
def compiling_aside(*, everything: bool) -> Iterator[None]:
    """Compile what every input needs, or `everything`, while the block lasts. Mostly there is nothing to do."""
    if not (jobs := undone(everything=everything)):
        yield
        return
    with spawn("covimap.launch.compiling", jobs, subprocess.PIPE, 1) as process:
        try:
            yield
        finally:
            process.kill()


def _run(jobs: Sequence[str], *, aside: bool) -> bool:
    """Run each job in a fork, and return whether all have succeeded."""
    modules = {job: importlib.import_module((FIRST | LATER)[job]) for job in jobs}
    forks = []
    for job, module in modules.items():
        if not (pid := os.fork()):
            try:
                if aside:
                    end_with_parent()
                getattr(module, job)()
                with suppress(OSError):
                    _mark(job).touch()
                os._exit(0)
            finally:
                traceback.print_exc()
                os._exit(1)
        forks.append(pid)
    return sum(os.waitpid(pid, 0)[1] for pid in forks) == 0


def main(given: list[str]) -> bool:
    """Run the `given` jobs beside a service, or else all that are undone."""
    from numba.core.registry import cpu_target

    from covimap.nodes.sfm.common.compilation.kernel_cache import KernelCache

    KernelCache.announces = False
    gc.disable()
    cpu_target.target_context.refresh()  # sets the compiler up, once for all the forks
    if not given:
        if jobs := undone(everything=True):
            print("compiling for this machine, which takes about half a minute", file=sys.stderr)
        return _run(jobs, aside=False)
    succeeded = _run([job for job in given if job in FIRST], aside=True)
    os.nice(_LATER_NICENESS)
    return _run([job for job in given if job in LATER], aside=True) and succeeded


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1:]))
