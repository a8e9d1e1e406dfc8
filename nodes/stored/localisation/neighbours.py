"""The registered images that look most like a photo that is not in the map."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.nodes.sfm.retrieval.describer import create_describer
from covimap.nodes.sfm.retrieval.index import Index
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.protocol.errors import CovimapError
from covimap.protocol.store import Store
from covimap.protocol.tables import CODEBOOK, VECTORS


@dataclass(frozen=True)
class _Newcomer:
    """One photo, as a describer's `Images`."""

    data: bytes
    local: np.ndarray

    def descriptors(self, image: int) -> np.ndarray:
        return self.local

    def pixels(self, image: int, longer_side: int) -> np.ndarray:
        picture = Picture(self.data)
        return picture.pixels(min(1.0, longer_side / max(picture.width, picture.height)))

    def vector(self, image: int) -> None:
        return None


class Neighbours:
    """Keeps a copy of retrieval's vectors, and brings it up to date for each question."""

    def __init__(self, retrieval: Store, options: RetrievalOptions) -> None:
        self._retrieval = retrieval
        self._describer = create_describer(options)
        self._exact_up_to = options.exact_up_to_images
        self._index = Index(self._exact_up_to)
        self._words = np.zeros(0)

    def find(self, data: bytes, descriptors: np.ndarray, among: set[int], count: int) -> list[int]:
        """Return up to `count` of the images `among`, the most similar to the photo first."""
        with self._retrieval.read() as txn:
            codebook = CODEBOOK.get(txn)
            if codebook is None:
                return []
            if codebook.describer != self._describer.name:
                raise CovimapError(
                    f"the map was made with descriptor {codebook.describer!r}, not {self._describer.name!r}; "
                    "give its launch file with --launch"
                )
            if not np.array_equal(codebook.words, self._words) or self._index.hidden > len(among):
                self._index, self._words = Index(self._exact_up_to), codebook.words
            for image in self._index.rows.keys() - among:
                self._index.hide(image)
            for image in sorted(among - self._index.rows.keys()):
                if (stored := VECTORS.get(txn, image)) is not None:
                    self._index.add(image, stored)
        vector = self._describer.describe(_Newcomer(data, descriptors), 0, self._words)
        return [] if vector is None else list(self._index.search(vector, count))
