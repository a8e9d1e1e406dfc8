import threading

import faiss
import numpy as np
import pytest
from scipy.io import savemat
from scipy.special import softmax

from covimap.nodes.sfm.common.devices import choose_device
from covimap.nodes.sfm.retrieval import index as indexes
from covimap.nodes.sfm.retrieval.describer import create_describer
from covimap.nodes.sfm.retrieval.index import Index
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.sfm.retrieval.retriever import Retriever
from covimap.protocol.errors import CovimapError
from covimap.tools.synthetic.paths import street
from tests.scenes import WALL, collect


@pytest.fixture(scope="module")
def images():
    return collect(street(400, 1.5), WALL)


def test_the_view_before_stays_nearest_while_codebook_and_index_are_renewed(images):
    retriever = Retriever(images, RetrievalOptions(words=16, exact_up_to_images=150, neighbours=10))
    hits = []
    for image in range(400):
        hits.append(image - 1 in list(retriever.add(image, lambda _: False))[:3])
        if image % 40 == 0 and retriever._rebuild:  # however busy the machine, it lags no further than this
            retriever._rebuild.result()
    assert np.mean(hits) > 0.95
    assert retriever.version.codebook.images >= 128
    assert set(retriever.version.index.rows) == set(range(400))


@pytest.mark.parametrize(
    ("hurried", "repeatable", "waits"), [(False, False, True), (True, False, False), (True, True, True)]
)
def test_a_hurried_image_does_not_wait_for_a_new_codebook(images, hurried, repeatable, waits):
    retriever = Retriever(images, RetrievalOptions(words=16, repeatable=repeatable))
    for image in range(7):
        retriever.add(image, lambda _: False)
    gate = threading.Event()
    retriever._thread.submit(gate.wait, 1 if waits else 60)
    assert len(retriever.add(7, lambda _: False, hurried=hurried)) == 7
    gate.set()
    assert retriever.version.codebook.images == (8 if waits else 4)


def test_members_of_clusters_are_left_out(images):
    retriever = Retriever(images, RetrievalOptions(words=16, neighbours=5))
    found = [retriever.add(image, lambda other: other % 2 == 1) for image in range(20)][-1]
    assert len(found) == 5
    assert all(other % 2 == 0 for other in found)


@pytest.mark.parametrize("exact_up_to", [1, 100])
def test_a_hidden_image_is_not_found(exact_up_to):
    index = Index(exact_up_to)
    for image, vector in enumerate(np.eye(20, 2048) + 0.01):
        index.add(image + 100, vector)
    assert next(iter(index.search(np.eye(20, 2048)[9], 3))) == 109
    index.hide(109)
    assert 109 not in index.search(np.eye(20, 2048)[9], 30)


def test_a_large_index_finds_nearly_all_that_exact_search_does(images):
    describer = create_describer(RetrievalOptions())
    words = describer.learn(images, range(400))
    exact, approximate, found = Index(1000), Index(1), []
    for image in range(400):
        vector = describer.describe(images, image, words)
        if image >= 300:
            wanted, got = exact.search(vector, 10), approximate.search(vector, 10)
            found += [got.get(other) == similarity for other, similarity in wanted.items()]
        for index in (exact, approximate):
            index.add(image, vector)
            if image % 3 == 0:
                index.hide(image)
    assert len(found) == 1000
    assert np.mean(found) > 0.97


@pytest.fixture(params=["the GPU's code on the processor", "cuda"])
def gpu_index(request, monkeypatch):
    if request.param != "cuda":
        monkeypatch.setattr(indexes, "_uses_gpu", lambda wish: wish == "auto")
        monkeypatch.setattr(indexes, "gpu_index", faiss.IndexFlatIP)
    monkeypatch.setattr(indexes, "_GPU_RESULTS", 32)
    monkeypatch.setattr(indexes, "_COPIED_ROWS", 50)
    if not (index := Index(1, device="auto")).on_gpu:
        pytest.skip("no GPU is here, or no faiss-gpu")
    return index


def test_the_gpu_index_finds_the_nearest_of_those_not_hidden(gpu_index):
    random, present = np.random.default_rng(0), {}
    for _ in range(400):
        vector, image = unit(random.normal(size=24), 0), int(random.integers(150))
        found = gpu_index.search(vector, 10)
        nearest = sorted((other @ vector for other in present.values()), reverse=True)[:10]
        assert list(found.values()) == pytest.approx(nearest, abs=5e-3)
        assert [present[other] @ vector for other in found] == pytest.approx(nearest, abs=5e-3)
        assert gpu_index.hidden <= 32 - 10
        gpu_index.add(image, vector)
        present[image] = vector
        gpu_index.hide(hidden := int(random.integers(150)))
        present.pop(hidden, None)


def unit(values, axis):
    return values / np.linalg.norm(values, axis=axis, keepdims=True)


@pytest.mark.parametrize(("device", "tolerance"), [("cpu", 1e-4), ("cuda", 1e-2)])
def test_netvlad_computes_what_its_weights_say(tmp_path, device, tolerance):
    """The file has the published one's layout, with two narrow convolutions in place of thirteen."""
    if device == "cuda" and choose_device("auto") != "cuda":
        pytest.skip("no GPU is here")
    random = np.random.default_rng(0)
    convolutions = [(random.normal(size=(3, 3, i, o)), random.normal(size=o)) for i, o in ((3, 4), (4, 6))]
    vlad, whitening = random.normal(size=(2, 6, 5)), (random.normal(size=(1, 1, 30, 7)), random.normal(size=7))

    def layer(kind, *weights):
        cell = np.empty(len(weights), object)
        for number, values in enumerate(weights):
            cell[number] = values
        return {"type": kind, "weights": cell}

    layers = [layer("conv", *convolutions[0]), {"type": "relu"}, layer("pool"), layer("conv", *convolutions[1])]
    layers += [
        layer("normalize"),
        layer("custom", *vlad),
        layer("normalize"),
        layer("custom"),
        layer("conv", *whitening),
    ]
    mean = np.array([120.0, 110, 100])
    meta = {"normalization": {"averageImage": np.tile(mean, (4, 4, 1))}}
    savemat(tmp_path / "net.mat", {"net": {"layers": np.array(layers, object), "meta": meta}})
    rgb = random.integers(0, 256, (32, 40, 3), np.uint8)

    def convolve(x, kernel, bias):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(x, ((1, 1), (1, 1), (0, 0))), (3, 3), (0, 1))
        return np.einsum("yxcij,ijco->yxo", windows, kernel) + bias

    x = np.maximum(convolve(rgb - mean, *convolutions[0]), 0).reshape(16, 2, 20, 2, 4).max(axis=(1, 3))
    x = unit(convolve(x, *convolutions[1]).reshape(-1, 6), 1)
    residuals = np.einsum("nk,ndk->dk", softmax(x @ vlad[0], axis=1), x[:, :, None] + vlad[1])
    expected = unit(unit(unit(residuals, 0).ravel(), 0) @ whitening[0][0, 0] + whitening[1], 0)

    class OnePicture:
        def pixels(self, image, longer_side):
            return rgb

    describer = create_describer(
        RetrievalOptions(descriptor="netvlad", weights=str(tmp_path / "net.mat"), device=device)
    )
    np.testing.assert_allclose(describer.describe(OnePicture(), 0, None), expected, atol=tolerance)


def test_wrong_weights_are_named(tmp_path):
    (tmp_path / "net.mat").write_bytes(b"not weights" * 20)
    with pytest.raises(CovimapError, match=r"net\.mat: not NetVLAD weights"):
        create_describer(RetrievalOptions(descriptor="netvlad", weights=str(tmp_path / "net.mat")))


def test_an_index_that_is_restored_in_batches_finds_what_it_found_before():
    rng = np.random.default_rng(0)
    vectors = (rng.normal(size=(600, 2048)) * (rng.random((600, 2048)) < 0.2)).astype(np.float16)
    grown, restored = Index(exact_up_to=0), Index(exact_up_to=0)
    for image, vector in enumerate(vectors[:590]):
        grown.add(image, vector)
    for start in range(0, 590, 59):
        restored.extend(list(range(start, start + 59)), vectors[start : start + 59])
    assert all(restored.search(query, 30) == grown.search(query, 30) for query in vectors[590:])
    assert next(iter(restored.search(vectors[589], 1))) == 589
