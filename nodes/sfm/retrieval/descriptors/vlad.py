"""VLAD over an image's own local descriptors, with a codebook learned from the map."""

from collections.abc import Sequence

import faiss
import numpy as np

from covimap.nodes.sfm.retrieval.describer import Images
from covimap.nodes.sfm.retrieval.options import RetrievalOptions

_SAMPLES_PER_WORD = 256
_MAX_SAMPLED_IMAGES = 256
_MAX_SAMPLES_PER_IMAGE = 1024  # the codebook of a few images is soon replaced


class Vlad:
    learns = True

    def __init__(self, words: int, seed: int = 0) -> None:
        self.name = f"vlad-{words}"
        self._words = words
        self._seed = seed

    def learn(self, images: Images, ids: Sequence[int]) -> np.ndarray:
        random = np.random.default_rng(self._seed)
        chosen = random.permutation(ids)[:_MAX_SAMPLED_IMAGES]
        each = min(-(-self._words * _SAMPLES_PER_WORD // len(chosen)), _MAX_SAMPLES_PER_IMAGE)
        found = (images.descriptors(int(image)) for image in chosen)
        parts = [descriptors[random.permutation(len(descriptors))[:each]] for descriptors in found if len(descriptors)]
        if not parts:
            return np.zeros((0, 0), np.float32)
        sample = np.concatenate(parts).astype(np.float32)
        means = faiss.Kmeans(sample.shape[1], min(self._words, len(sample)), niter=10, min_points_per_centroid=1)
        means.train(sample)
        return means.centroids

    def describe(self, images: Images, image: int, words: np.ndarray) -> np.ndarray | None:
        descriptors = images.descriptors(image).astype(np.float32)
        if not len(descriptors) or not len(words):
            return None
        nearest = np.argmax(descriptors @ words.T - 0.5 * (words**2).sum(axis=1), axis=1)
        residuals = descriptors - words[nearest]
        weights = np.zeros((len(words), len(descriptors)), np.float32)
        weights[nearest, np.arange(len(nearest))] = 1 / (np.sqrt(np.einsum("ij,ij->i", residuals, residuals)) + 1e-3)
        sums = weights @ residuals
        # Each word counts the same, so that a burst of one texture does not decide the ranking.
        return _unit(_unit(sums).ravel()).astype(np.float32)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-12)


def create(options: RetrievalOptions) -> Vlad:
    return Vlad(options.words, options.seed)
