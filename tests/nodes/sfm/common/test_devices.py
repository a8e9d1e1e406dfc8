import subprocess
import sys

import pytest

from covimap.nodes.sfm.common.devices import has_driver
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.sfm.retrieval.retriever import Retriever
from covimap.protocol.errors import CovimapError
from tests.support import covimap, covimap_json, inject, lean_launch

pytestmark = pytest.mark.skipif(has_driver(), reason="this machine has NVIDIA's driver")

# The processor plays a GPU for torch, which fails after a number of transfers.
FAILING_TORCH = """
import itertools, sys
if sys.orig_argv[-1].startswith("matching-worker"):
    import torch
    from covimap.nodes.sfm.common import devices
    devices.has_driver = torch.cuda.is_available = lambda: True
    def to(tensor, target, real=torch.Tensor.to, transfers=itertools.count()):
        if target == "cuda" and next(transfers) >= {transfers}:
            raise RuntimeError("CUDA error: no kernel image is available\\nCompile with DSA")
        return tensor if target == "cuda" else real(tensor, target)
    torch.Tensor.to = to
"""

# The same for faiss, whose index fails once it holds a number of vectors.
FAILING_FAISS = """
import os, resource, sys
if sys.orig_argv[-1] in ("retrieval", "covimap.nodes.sfm.retrieval.gpu"):
    from unittest.mock import Mock
    import faiss
    from covimap.nodes.sfm.common import devices
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    devices.has_driver = faiss.get_num_gpus = lambda: 1
    faiss.StandardGpuResources = faiss.GpuIndexFlatConfig = Mock
    class Index(faiss.IndexFlatIP):
        def add(self, vectors):
            if self.ntotal >= {vectors}:
                {failure}
            super().add(vectors)
    faiss.GpuIndexFlatIP = lambda resources, size, config: Index(size)
"""


def test_auto_takes_the_processor_without_importing_torch():
    code = "import sys, covimap.nodes.sfm.common.devices as d\nprint(d.choose_device('auto'), 'torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["cpu", "False"]


def test_retrieval_refuses_cuda_without_a_gpu():
    with pytest.raises(CovimapError, match="no NVIDIA driver"):
        Retriever(None, RetrievalOptions(device="cuda"))


def test_matching_on_cuda_without_a_gpu_ends_the_command(tmp_path, photos):
    launch = lean_launch(tmp_path, '[matching.pairs]\ndevice = "cuda"')
    done = covimap("run", *sorted(photos.path.iterdir())[:2], "--map", tmp_path / "a.map", "--launch", launch, status=1)
    assert 'device = "cuda", but this machine has no NVIDIA driver' in done.stderr


@pytest.mark.parametrize(
    ("code", "cause", "restarts"),
    [
        (FAILING_TORCH.format(transfers=0), "torch cannot use the GPU (RuntimeError: CUDA error: no kernel image", 0),
        (FAILING_TORCH.format(transfers=4), "torch cannot use the GPU (RuntimeError: CUDA error: no kernel image", 0),
        (FAILING_FAISS.format(vectors=0, failure="os.write(2, b'CUDA error 209'); os.abort()"), "CUDA error 209", 0),
        (FAILING_FAISS.format(vectors=3, failure="raise RuntimeError('alloc fail')"), "(RuntimeError: alloc fail)", 1),
    ],
    ids=["torch at once", "torch later", "faiss at once", "faiss later"],
)
def test_auto_leaves_a_failing_gpu_and_says_so_once(tmp_path, photos, monkeypatch, code, cause, restarts):
    inject(monkeypatch, tmp_path, code)
    (launch := tmp_path / "a.toml").write_text(f"extraction.workers = 1\nmatching.workers = {1 + ('torch' in code)}")
    files, where = sorted(photos.path.iterdir())[:6], ("--map", tmp_path / "a.map")
    words = covimap("run", *files, *where, "--launch", launch, crashes=bool(restarts)).stderr
    assert cause in words
    assert (words.count("going on with the CPU"), words.count("restarting it")) == (1, restarts)
    status = covimap_json("status", *where)
    assert (status["registered"], status["pairs_tried"], status["failures"]) == (6, 15, [])


def test_cuda_on_a_gpu_that_cannot_work_ends_the_command_and_marks_no_pair(tmp_path, photos, monkeypatch):
    inject(monkeypatch, tmp_path, FAILING_TORCH.format(transfers=0))
    launch = lean_launch(tmp_path, '[matching.pairs]\ndevice = "cuda"')
    done = covimap("run", *sorted(photos.path.iterdir())[:2], "--map", tmp_path / "a.map", "--launch", launch, status=1)
    assert 'device = "cuda", but torch cannot use the GPU (RuntimeError: CUDA error: no kernel' in done.stderr
    status = covimap_json("status", "--map", tmp_path / "a.map")
    assert (status["pairs_tried"], status["failures"]) == (0, [])
