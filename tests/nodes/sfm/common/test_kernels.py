import os
import subprocess
import sys

SOURCE = """
from covimap.nodes.sfm.common.compilation.jit import kernel

@kernel
def double(x):
    return 2 * x

print(double(21), sum(double.stats.cache_misses.values()))
"""


def test_processes_that_start_together_compile_once_and_say_so_once(tmp_path):
    """Nothing is written beside the source, and a home that cannot be written is no obstacle."""
    (package := tmp_path / "package").mkdir()
    (package / "script.py").write_text(SOURCE)
    (tmp_path / "home").write_text("a file, in which not even root can make a folder")
    (tmp_path / "tmp").mkdir()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    environment.pop("NUMBA_CACHE_DIR", None)

    def outputs(count):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": environment}
        processes = [subprocess.Popen([sys.executable, package / "script.py"], **pipes) for _ in range(count)]
        return "".join(process.communicate(timeout=120)[0] for process in processes)

    first = outputs(3)
    assert (first.count("compiling"), first.count("42 1"), first.count("42 0")) == (1, 1, 2)
    assert outputs(1) == "42 0\n"
    assert [path.name for path in package.iterdir()] == ["script.py"]
