"""faiss on a GPU. Run as a program, this module tests that it works."""

import subprocess
import sys
from contextlib import suppress

import faiss
import numpy as np

from covimap.nodes.sfm.common.devices import Gpu
from covimap.nodes.system import be_killed_with_parent
from covimap.protocol import heartbeat

_SCRATCH_BYTES = 64 << 20  # by default each index would reserve up to 1.5 GB
_MAX_TEST_S = 120


def gpu_index(size: int) -> faiss.Index:
    """Create an index with GPU resources of its own, since one is built in a thread while another is searched."""
    resources, config = faiss.StandardGpuResources(), faiss.GpuIndexFlatConfig()
    resources.setTempMemory(_SCRATCH_BYTES)
    config.useFloat16 = True
    index = faiss.GpuIndexFlatIP(resources, size, config)
    index.referenced_objects = [resources]
    return index


def _self_test() -> bool:
    """Test the GPU in a child process, since faiss answers many of CUDA's errors with `abort`."""
    if not faiss.get_num_gpus():
        return False
    with subprocess.Popen([sys.executable, "-P", "-m", __name__], stderr=subprocess.PIPE, text=True) as child:
        try:
            stderr = _wait(child)
        finally:
            child.kill()
    if child.returncode:
        raise RuntimeError(stderr.strip().rpartition("\n")[2] or f"a search ended with status {child.returncode}")
    return True


def _wait(child: subprocess.Popen[str]) -> str:
    """Return the child's standard error. Heartbeats keep the supervisor from taking this process for hung."""
    for _ in range(_MAX_TEST_S):
        heartbeat.beat()
        with suppress(subprocess.TimeoutExpired):
            return child.communicate(timeout=1)[1]
    raise TimeoutError(f"a search took over {_MAX_TEST_S} s")


FAISS = Gpu("faiss", _self_test)

if __name__ == "__main__":
    be_killed_with_parent()
    vectors = np.eye(64, dtype=np.float32)
    (trial := gpu_index(64)).add(vectors)
    if trial.search(vectors, 1)[1].ravel().tolist() != list(range(64)):
        sys.exit("a search came out wrong")
