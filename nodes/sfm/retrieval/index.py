"""Nearest vectors by inner product.

A small map is searched exactly. In a large one, the signs of the vectors' components choose candidates, at a
sixteenth of the memory traffic, and only those are compared exactly. A GPU searches exactly at any size.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import faiss
import numpy as np

from covimap.nodes.sfm.common.columns import grown
from covimap.nodes.sfm.common.devices import choose_device
from covimap.nodes.sfm.common.options import Device
from covimap.nodes.sfm.retrieval.gpu import FAISS, gpu_index

_CANDIDATES_PER_RESULT = 3
_MIN_CANDIDATES = 100
_MIN_SIGNS = 2048  # fewer say too little, and so short a vector is quick to compare
_GPU_RESULTS = 2048  # the most that faiss returns from a GPU
_COPIED_ROWS = 1024


def _uses_gpu(requested: Device) -> bool:
    if requested == "cuda":
        choose_device(requested)  # a machine without a GPU is an error, and a faiss without GPU support is not
    return FAISS.is_used(requested)


def _signs(vectors: np.ndarray, first_seed: int) -> np.ndarray:
    """Return sign bits (n, d / 8). A zero gets a random bit, or images with the same empty words would seem alike."""
    if vectors.dtype == np.float16:  # NumPy compares those slowly, and integers have the same signs
        vectors = vectors.view(np.int16)
    bits = vectors > 0
    for row in np.flatnonzero(~vectors.all(axis=1)).tolist():
        zeros = np.flatnonzero(vectors[row] == 0)
        bits[row, zeros] = np.random.default_rng(first_seed + row).integers(2, size=len(zeros))
    return np.packbits(bits, axis=1)


class Index:
    """Global descriptors by image. Deleting would move all later rows, so an image is hidden until the next index."""

    def __init__(self, exact_up_to: int, device: Device = "cpu") -> None:
        self._exact_up_to = exact_up_to
        self._device = device
        self.on_gpu = _uses_gpu(device)
        self.rows: dict[int, int] = {}  # by image, those not hidden
        self._images: list[int] = []
        self._visible = np.zeros(0, np.uint8)  # one bit per row
        self._index: faiss.Index | None = None
        self._sign_index: faiss.IndexBinary | None = None

    @property
    def hidden(self) -> int:
        return len(self._images) - len(self.rows)

    @contextmanager
    def _watching_gpu(self) -> Iterator[None]:
        """Give the GPU up if faiss fails on it. The index is lost, so the node restarts and loads it for the CPU."""
        try:
            yield
        except (RuntimeError, MemoryError) as error:
            if self.on_gpu:
                FAISS.fall_back(self._device, error)
            raise

    def add(self, image: int, vector: np.ndarray) -> None:
        self.extend([image], vector[None])

    def extend(self, images: list[int], vectors: np.ndarray) -> None:
        """Add these images' `vectors` (n, d). Those in half precision, as they are stored, are quickest."""
        with self._watching_gpu():
            if self._index is None and self.on_gpu:
                self._index = gpu_index(vectors.shape[1])
            elif self._index is None:
                half_precision = faiss.ScalarQuantizer.QT_fp16
                self._index = faiss.IndexScalarQuantizer(vectors.shape[1], half_precision, faiss.METRIC_INNER_PRODUCT)
                self._sign_index = faiss.IndexBinaryFlat(-(-vectors.shape[1] // 8) * 8)
            if vectors.dtype == np.float16 and not self.on_gpu:
                self._index.add_sa_codes(vectors.view(np.uint8))
            else:
                self._index.add(vectors.astype(np.float32))
        if self._sign_index is not None:
            self._sign_index.add(_signs(vectors, len(self._images)))
        self._visible = grown(self._visible, (len(self._images) + len(images)) // 8 + 1)
        for image in images:
            self.hide(image)
            row = self.rows[image] = len(self._images)
            self._images.append(image)
            self._visible[row // 8] |= 1 << row % 8

    def hide(self, image: int) -> None:
        if (row := self.rows.pop(image, None)) is not None:
            self._visible[row // 8] &= 0xFF ^ (1 << row % 8)

    def search(self, vector: np.ndarray, count: int) -> dict[int, float]:
        """Return the similarities of the `count` nearest images, by image, highest first."""
        if self._index is None or not self.rows:
            return {}
        if self._sign_index is None:
            with self._watching_gpu():
                return self._search_and_filter(vector, min(count, _GPU_RESULTS // 2))
        eligible = faiss.IDSelectorBitmap(self._visible)
        if len(self.rows) > self._exact_up_to and len(vector) >= _MIN_SIGNS:
            wanted = min(max(_CANDIDATES_PER_RESULT * count, _MIN_CANDIDATES), len(self.rows))
            signs = _signs(vector[None], len(self._images))
            _, rows = self._sign_index.search(signs, wanted, params=faiss.SearchParameters(sel=eligible))
            eligible = faiss.IDSelectorBatch(rows[0])
        scores, rows = self._index.search(
            vector.astype(np.float32)[None], min(count, len(self.rows)), params=faiss.SearchParameters(sel=eligible)
        )
        return {self._images[row]: float(score) for row, score in zip(rows[0], scores[0], strict=True) if row >= 0}

    def _search_and_filter(self, vector: np.ndarray, count: int) -> dict[int, float]:
        """Search a GPU index. It takes no selector, so it is asked for as many more results as rows are hidden."""
        if count + self.hidden > _GPU_RESULTS:
            self._drop_hidden()
        assert self._index is not None
        scores, rows = self._index.search(vector.astype(np.float32)[None], min(count, len(self.rows)) + self.hidden)
        found = [(self._images[row], row, float(score)) for row, score in zip(rows[0], scores[0], strict=True)]
        return dict([(image, score) for image, row, score in found if self.rows.get(image) == row][:count])

    def _drop_hidden(self) -> None:
        assert self._index is not None
        old, self._index = self._index, gpu_index(self._index.d)
        visible = np.unpackbits(self._visible, count=old.ntotal, bitorder="little").astype(bool)
        for start in range(0, old.ntotal, _COPIED_ROWS):
            kept = visible[start : start + _COPIED_ROWS]
            self._index.add(old.reconstruct_n(start, len(kept))[kept])
        self._images = [image for image, kept in zip(self._images, visible, strict=True) if kept]
        self.rows = {image: row for row, image in enumerate(self._images)}
        self._visible = np.packbits(np.ones(len(self._images), bool), bitorder="little")
