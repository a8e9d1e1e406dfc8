import subprocess
import sys

import pytest

from covimap.nodes.common.workers.devices import has_driver
from covimap.nodes.retrieval.options import RetrievalOptions
from covimap.nodes.retrieval.retriever import Retriever
from covimap.protocol.errors import CovimapError
from tests.support import covimap, lean_launch

pytestmark = pytest.mark.skipif(has_driver(), reason="this machine has NVIDIA's driver")


def test_auto_takes_the_processor_without_importing_torch():
    code = (
        "import sys, covimap.nodes.common.workers.devices as d\nprint(d.choose_device('auto'), 'torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["cpu", "False"]


def test_retrieval_refuses_cuda_without_a_gpu():
    with pytest.raises(CovimapError, match="no NVIDIA driver"):
        Retriever(None, RetrievalOptions(device="cuda"))


def test_matching_on_cuda_without_a_gpu_ends_the_command(tmp_path, photos):
    launch = lean_launch(tmp_path, '[matching.pairs]\ndevice = "cuda"')
    done = covimap("run", *sorted(photos.path.iterdir())[:2], "--map", tmp_path / "a.map", "--launch", launch, status=1)
    assert 'device = "cuda", but this machine has no NVIDIA driver' in done.stderr
