import numpy as np
import pytest
from scipy.spatial.distance import cdist

from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.matching import descriptors
from covimap.nodes.sfm.matching.nearest import avx2, codes, panels, vnni


@pytest.fixture(params=["vnni", "avx2", "portable", "the GPU's code on the processor", "cuda"])
def device(request, monkeypatch):
    if request.param in ("vnni", "avx2", "portable"):
        for name, module in {"vnni": vnni, "avx2": avx2}.items():
            if request.param == name and not module.AVAILABLE:
                pytest.skip(f"this machine lacks {name.upper()}")
            monkeypatch.setattr(module, "AVAILABLE", request.param == name)
        return "cpu"
    from covimap.nodes.sfm.matching.nearest import gpu

    if request.param == "cuda" and not gpu.torch.cuda.is_available():
        pytest.skip("this machine lacks CUDA")
    monkeypatch.setattr(gpu, "_ROWS", 166)
    return "cuda" if request.param == "cuda" else "cpu:0"


def brute_force(a, b):
    d = cdist(a, b)
    rows, columns = np.sort(d, axis=1), np.sort(d, axis=0)
    return {
        (i, j)
        for i, j in enumerate(d.argmin(axis=1))
        if d[:, j].argmin() == i and rows[i, 0] < 0.8 * rows[i, 1] and columns[0, j] < 0.8 * columns[1, j]
    }


def matched(a, b, device="cpu"):
    return set(map(tuple, descriptors.match(a, b, 0.8, device)[0].tolist()))


@pytest.mark.parametrize("count", [5, 64, 701, 1101])
def test_each_processor_lists_the_best_of_each_lane_at_the_limits_of_the_codes(device, count):
    random = np.random.default_rng(0)
    both = random.normal(size=(333 + count, codes.SIZE)) ** 3  # some elements reach the limit
    both = np.rint(120 * both / np.linalg.norm(both, axis=1, keepdims=True)).clip(-63, 63).astype(np.int8)
    rows, columns = both[:333], both[333:]
    rows[:2], columns[-1] = (columns[0], -columns[0]), columns[(count - 1) % codes.LANES]  # the extremes, and a tie
    scores = rows.astype(int) @ columns.T - (columns.astype(int) ** 2).sum(axis=1) // 2

    visits = random.random((333, -(-count // codes.LANES))) < 0.5
    visits[:, 0] = visits[:2] = True
    scores[~visits.repeat(codes.LANES, axis=1)[:, :count]] = codes.EMPTY

    found = descriptors.shortlists(rows, columns, visits, device)

    for lane in range(min(count, codes.LANES)):
        own = scores[:, lane :: codes.LANES]
        assert (found[:, lane] == own.max(axis=1) * 2**16 + own.argmax(axis=1) * codes.LANES + lane).all()
    assert (found[:, count:] >> 16 == codes.EMPTY).all()


def test_short_codes_find_the_matches_of_a_full_search(photos):
    files = sorted(photos.path.iterdir())
    a, b = (extract(file.read_bytes(), ExtractionOptions()).descriptors for file in (files[0], files[2]))
    expected, found = brute_force(a, b), matched(a, b)
    assert len(expected) > 100
    assert len(expected - found) <= 0.02 * len(expected) and len(found - expected) <= 0.01 * len(expected)


@pytest.fixture(scope="module")
def many(photos):
    """Of two groups of photos that overlap. Each repeats its features, so they are harder than a pair."""
    files, options = sorted(photos.path.iterdir()), ExtractionOptions()
    each = [extract(file.read_bytes(), options).descriptors for file in files[:8]]
    return np.concatenate(each[0::2])[:4500], np.concatenate(each[1::2])[:4500]


def test_a_quarter_of_the_comparisons_find_the_matches_of_a_full_search(many, monkeypatch):
    visited, real = [], descriptors.shortlists
    monkeypatch.setattr(descriptors, "shortlists", lambda *words: (visited.append(words[2]), real(*words))[1])
    expected, found = brute_force(*many), matched(*many)
    assert len(expected) > 200
    assert len(expected - found) <= 0.03 * len(expected) and len(found - expected) <= 0.05 * len(expected)
    assert next(visits for visits in visited if visits.shape[1] > 1).mean() < 0.27


def test_each_processor_finds_the_same_matches(many, device, monkeypatch):
    found = matched(*many, device)
    monkeypatch.undo()
    assert found == matched(*many)


@pytest.mark.parametrize("count", [1, 65, 1999, 4096])
@pytest.mark.parametrize("spread", [0, 20])
def test_sorting_into_panels_keeps_every_code(count, spread):
    some = np.random.default_rng(0).integers(-spread, spread + 1, (count, codes.SIZE), np.int8)
    assert sorted(panels.sort_into_panels(some)) == list(range(count))


@pytest.mark.parametrize("size", [256, 61, 8])
def test_descriptors_of_any_size_are_matched(size):
    random = np.random.default_rng(0)
    a = random.integers(0, 200, (333, size), np.uint8)
    order = random.permutation(333)[:201]
    b = a[order] + random.integers(0, 12, (201, size), np.uint8)
    assert matched(a, b) == brute_force(a, b) == {(row, column) for column, row in enumerate(order)}


def test_a_rival_in_the_same_lane_is_seen():
    a = np.random.default_rng(0).integers(0, 200, (200, 128), np.uint8)
    b = a + np.uint8(3)
    b[7 + codes.LANES] = a[7] - np.minimum(a[7], 3)
    assert matched(a, b) == brute_force(a, b) and (7, 7) not in matched(a, b)


def test_descriptors_that_are_all_alike_match_nothing():
    same = np.full((70, 128), 9, np.uint8)
    assert matched(same, same) == matched(same[:2], same[:1]) == set()


def with_common(count):
    """Two images of 4,096 features, which have so many in common."""
    random = np.random.default_rng(count)
    a, b = random.integers(0, 200, (2, 4096, 128), np.uint8)
    rows = random.permutation(4096)[:count]
    b[rows] = a[:count] + random.integers(0, 40, (count, 128), np.uint8)
    return a, b


@pytest.mark.parametrize(("common", "searched"), [(0, 1024), (20, 4096), (500, 4096)])
def test_a_hopeless_pair_is_given_up_after_a_quarter_and_another_loses_nothing(common, searched, monkeypatch):
    a, b = with_common(common)
    expected, encoded, real = matched(a, b), [], codes.Coder.encode
    monkeypatch.setattr(codes.Coder, "encode", lambda coder, some: encoded.append(len(some)) or real(coder, some))
    assert set(map(tuple, descriptors.match(a, b, 0.8, give_up=True)[0].tolist())) == expected
    assert sum(encoded) == searched and len(expected) >= 0.8 * common


def test_an_image_is_prepared_once_for_its_pairs_and_never_mistaken_for_another(monkeypatch):
    (a, b), prepared = with_common(300), []
    monkeypatch.setattr(descriptors, "Coder", lambda some: prepared.append(some) or codes.Coder(some))
    first = matched(a, b)
    assert matched(a.copy(), b) == first and len(prepared) == 1
    a[1:300] = a[1:300][::-1]
    assert matched(a, b) != first and len(prepared) == 2
