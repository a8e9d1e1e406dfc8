"""Nearest vectors by inner product: exact for a small map, approximate (HNSW) for a large one."""

import faiss
import numpy as np

from covimap.nodes.common.columns import grown

_LINKS = 16
_SEARCH_BREADTH = 128


class Index:
    """Vectors by image. HNSW cannot delete, so a dropped image is only hidden until the index is built anew."""

    def __init__(self, exact: bool) -> None:
        self.exact = exact
        self.rows: dict[int, int] = {}  # by image, those not hidden
        self._images: list[int] = []
        self._visible = np.zeros(0, np.uint8)  # one bit per row
        self._index: faiss.Index | None = None

    @property
    def hidden(self) -> int:
        return len(self._images) - len(self.rows)

    def add(self, image: int, vector: np.ndarray) -> None:
        if self._index is None:
            half, metric = faiss.ScalarQuantizer.QT_fp16, faiss.METRIC_INNER_PRODUCT
            self._index = (
                faiss.IndexScalarQuantizer(len(vector), half, metric)
                if self.exact
                else faiss.IndexHNSWSQ(len(vector), half, _LINKS, metric)
            )
        self.hide(image)
        row = self.rows[image] = len(self._images)
        self._images.append(image)
        self._index.add(vector.astype(np.float32)[None])
        self._visible = grown(self._visible, row // 8 + 1)
        self._visible[row // 8] |= 1 << row % 8

    def hide(self, image: int) -> None:
        if (row := self.rows.pop(image, None)) is not None:
            self._visible[row // 8] &= 0xFF ^ (1 << row % 8)

    def search(self, vector: np.ndarray, count: int) -> dict[int, float]:
        """Similarities by image, highest first."""
        if self._index is None or not self.rows:
            return {}
        visible = faiss.IDSelectorBitmap(self._visible)
        parameters = (
            faiss.SearchParameters(sel=visible)
            if self.exact
            else faiss.SearchParametersHNSW(sel=visible, efSearch=max(count, _SEARCH_BREADTH))
        )
        scores, rows = self._index.search(
            vector.astype(np.float32)[None], min(count, len(self.rows)), params=parameters
        )
        return {self._images[row]: float(score) for row, score in zip(rows[0], scores[0], strict=True) if row >= 0}
