import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from covimap.nodes.matching import descriptors, nearest_torch, nearest_x86


@pytest.fixture(params=["vnni", "avx2", "portable", "the GPU's code on the processor", "cuda"])
def device(request, monkeypatch):
    lacking = {
        "vnni": not nearest_x86.HAS_VNNI,
        "avx2": not nearest_x86.HAS_AVX2,
        "cuda": not torch.cuda.is_available(),
    }
    if lacking.get(request.param):
        pytest.skip(f"this machine lacks {request.param}")
    monkeypatch.setattr(nearest_x86, "HAS_VNNI", request.param == "vnni")
    monkeypatch.setattr(nearest_x86, "HAS_AVX2", request.param in ("vnni", "avx2"))
    monkeypatch.setattr(nearest_torch, "_ROWS", 166)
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
