"""Compare images feature by feature, with the binary aggregated selective match kernel (Tolias et al., ICCV 2013).

A global descriptor averages a landmark with the clutter round it. This kernel counts only the features that two
images have nearly alike, so it finds a landmark that fills a small part of either.
"""

from collections.abc import Sequence

import faiss
import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.common.compilation.simd import count_bits
from covimap.nodes.sfm.retrieval.describer import Images
from covimap.protocol.tables import Signature, VocabularyTree

_BITS = 64
_BRANCHES = 64  # at each of two levels, which gives two words for each feature of an image
_FEATURES = 2048  # an image's strongest; the weaker ones are seldom found again in other light
_SAMPLES, _SAMPLED_IMAGES = 8 * _BRANCHES**2, 256
_ITERATIONS = 5
_SELECTIVITY = np.maximum(1 - np.arange(_BITS + 1, dtype=np.float32) / (_BITS / 2), 0) ** 5  # by Hamming distance
_BLANK = Signature(np.zeros(0, np.uint16), np.zeros(0, np.int64))


def learn_tree(images: Images, ids: Sequence[int], seed: int) -> VocabularyTree | None:
    """Return a whitening and a vocabulary for these images' descriptors, or None if they have too few."""
    random = np.random.default_rng(seed)
    chosen = random.permutation(ids)[:_SAMPLED_IMAGES]
    strongest = (images.descriptors(int(image))[:_FEATURES] for image in chosen)
    parts = [found[random.permutation(len(found))[: _SAMPLES // len(chosen)]] for found in strongest if len(found)]
    if sum(map(len, parts)) < _BRANCHES**2:
        return None
    sample = np.concatenate(parts).astype(np.float32)
    mean = sample.mean(axis=0)
    variances, axes = np.linalg.eigh((sample - mean).T @ (sample - mean) / len(sample))
    whitening = axes[:, -_BITS:] / np.sqrt(variances[-_BITS:] + 0.05 * variances.mean() + 1e-12)
    rotation = np.linalg.qr(random.normal(size=(_BITS, _BITS)))[0][: whitening.shape[1]]  # makes the bits alike
    projection = (whitening @ rotation).astype(np.float32)

    points = _unit((sample - mean) @ projection)
    branches = _cluster(points)
    branch = _nearest(points, branches)
    leaves = [_cluster(np.vstack([centre, points[branch == row]])) for row, centre in enumerate(branches)]
    return VocabularyTree(mean, projection, branches, np.array(leaves))


def signature(tree: VocabularyTree, descriptors: np.ndarray) -> Signature:
    """Return the signature of an image's descriptors (n, d), which come strongest first."""
    if not len(descriptors):
        return _BLANK
    points = _unit((descriptors[:_FEATURES] - tree.mean) @ tree.projection)
    leaves = np.require(tree.leaves, requirements=["C", "W"])  # a read-only array would need a kernel of its own
    sums, present = _residual_sums(points, _nearest(points, tree.branches), leaves)
    words = np.flatnonzero(present)
    return Signature(words.astype(np.uint16), np.packbits(sums[words] > 0, axis=1).view(np.int64).ravel())


@kernel
def _residual_sums(points: np.ndarray, branch: np.ndarray, leaves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, by word, the sum of the unit residuals of its points, and whether it has any."""
    sums, present = np.zeros((_BRANCHES**2, _BITS), np.float32), np.zeros(_BRANCHES**2, np.bool_)
    for row in range(len(points)):
        own, least, best = branch[row], np.float32(np.inf), 0
        for leaf in range(leaves.shape[1]):
            distance = np.float32(0)
            for n in range(points.shape[1]):
                difference = points[row, n] - leaves[own, leaf, n]
                distance += difference * difference
            if distance < least:
                least, best = distance, leaf
        word, scale = own * _BRANCHES + best, np.float32(1 / (np.sqrt(least) + 1e-12))
        present[word] = True
        for n in range(points.shape[1]):
            sums[word, n] += scale * (points[row, n] - leaves[own, best, n])
    return sums, present


def similarities(query: Signature, others: Sequence[Signature]) -> np.ndarray:
    """Return the kernel (n,) between one image and each of the others. It is 1 for equal ones."""
    present, bits = np.zeros(_BRANCHES**2, np.float32), np.zeros(_BRANCHES**2, np.int64)
    present[query.words], bits[query.words] = 1, query.bits
    sums = [_agreement(present, bits, other.words, other.bits, _SELECTIVITY) for other in others]
    return sums / np.sqrt(np.maximum([len(query.words) * len(other.words) for other in others], 1))


@kernel
def _agreement(
    present: np.ndarray, bits: np.ndarray, words: np.ndarray, own: np.ndarray, selectivity: np.ndarray
) -> float:
    """Sum the selectivity over the `words` that the query has too. `present` and `bits` are the query's, by word."""
    total = 0.0
    for n in range(len(words)):
        total += present[words[n]] * selectivity[count_bits(bits[words[n]] ^ own[n])]
    return total


def load_reranking() -> None:
    """Load the kernels, on images without features."""
    _residual_sums(np.zeros((0, _BITS), np.float32), np.zeros(0, np.intp), np.zeros((0, 0, 0), np.float32))
    similarities(_BLANK, [_BLANK])


def _cluster(points: np.ndarray) -> np.ndarray:
    """Return `_BRANCHES` centres. Fewer points than that stand for themselves, and are repeated."""
    if len(points) <= _BRANCHES:
        return np.resize(points, (_BRANCHES, _BITS))
    means = faiss.Kmeans(_BITS, _BRANCHES, niter=_ITERATIONS, min_points_per_centroid=1)
    means.train(points)
    return means.centroids


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.argmax(points @ centres.T - 0.5 * np.einsum("ij,ij->i", centres, centres), axis=1)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.sqrt(np.einsum("ij,ij->i", rows, rows))[:, None] + np.float32(1e-12))
