import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from covimap.nodes.matching import descriptors, nearest_torch, nearest_vnni


@pytest.fixture(params=["vnni", "int8", "float32", "the GPU's code on the processor", "cuda"])
def device(request, monkeypatch):
    if request.param == "vnni" and not nearest_vnni.AVAILABLE:
        pytest.skip("this processor lacks AVX-512 VNNI")
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no GPU is here")
    if request.param in ("int8", "float32"):
        monkeypatch.setattr(nearest_vnni, "AVAILABLE", False)
        monkeypatch.setattr(nearest_torch, "_number_type", lambda: getattr(torch, request.param))
    monkeypatch.setattr(nearest_torch, "_GPU_ROWS", 166)
    return {"the GPU's code on the processor": "cpu:0", "cuda": "cuda"}.get(request.param, "cpu")


@pytest.mark.parametrize("size", [128, 61])
def test_the_matcher_equals_brute_force(device, size):
    random = np.random.default_rng(0)
    a = random.integers(0, 120, (333, size), np.uint8)
    b = a[random.integers(0, 333, 401)] + (random.random((401, size)) * random.uniform(0, 135, (401, 1))).astype("u1")
    d = cdist(a, b)
    rows, columns = np.sort(d, axis=1), np.sort(d, axis=0)
    expected = [
        [i, j]
        for i, j in enumerate(d.argmin(axis=1))
        if d[:, j].argmin() == i and rows[i, 0] < 0.8 * rows[i, 1] and columns[0, j] < 0.8 * columns[1, j]
    ]
    assert 50 < len(expected) < 250
    assert descriptors.match(a, b, 0.8, device).tolist() == expected
