"""Compiling the kernels ahead of their use."""

import subprocess
import sys

import psutil

from covimap.launch import compiling
from covimap.nodes.sfm.common.compilation.cache_folder import cache_folder
from tests.support import PATIENCE_S, until

# Prints the kernels, with their types, that a small map and its verdict need beyond those that the jobs have loaded.
LACKING = """
import gc, importlib
from numba.core.dispatcher import Dispatcher
from covimap.launch import compiling
from covimap.tools.synthetic.paths import street
from tests.scenes import WALL, collect, mapped

def loaded():
    kernels = (one for one in gc.get_objects() if isinstance(one, Dispatcher) and one.targetoptions.get("nogil"))
    return {f"{one.py_func.__module__}.{one.__name__}{types}" for one in kernels for types in one.signatures}

for job, module in (compiling.FIRST | compiling.LATER).items():
    getattr(importlib.import_module(module), job)()
before = loaded()
assert len(before) > 50
mapped(collect(street(12, 1.5), WALL))
print(*sorted(loaded() - before), sep="\\n", end="")
"""


def test_the_jobs_compile_all_that_a_map_needs():
    done = subprocess.run([sys.executable, "-c", LACKING], capture_output=True, text=True, timeout=PATIENCE_S)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def helpers():
    return [child for child in psutil.Process().children(True) if "covimap.launch.compiling" in child.cmdline()]


def test_nothing_is_started_once_all_is_compiled():
    with compiling.compiling_aside(everything=True):
        assert not helpers()


def test_on_a_new_machine_the_jobs_run_side_by_side_and_end_with_the_service(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "cache_folder", cache_folder.__wrapped__)
    with compiling.compiling_aside(everything=False):
        running = until(lambda: len(found := helpers()) == 1 + len(compiling.FIRST) and found)
    until(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in running), 10)
    assert compiling.undone(everything=False)
