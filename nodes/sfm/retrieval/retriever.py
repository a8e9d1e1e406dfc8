"""Rank earlier images for each new one, and rebuild the codebook and the index as the map outgrows them."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from covimap.nodes.sfm.retrieval.describer import Images, create_describer
from covimap.nodes.sfm.retrieval.index import Index
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.system import make_thread_nicer
from covimap.protocol.tables import Codebook

_REBUILD_NICENESS = 5
_REBUILD_AT_ONCE_UP_TO = 128  # images; a rebuild this small takes less time than describing a few photos


@dataclass
class IndexVersion:
    """A codebook, the index of vectors made with it, and those of its vectors that are not saved yet."""

    codebook: Codebook
    index: Index
    unsaved: dict[int, np.ndarray] = field(default_factory=dict)

    def add(self, image: int, vector: np.ndarray) -> None:
        self.unsaved[image] = vector.astype(np.float16)
        self.index.add(image, vector)


class Retriever:
    def __init__(self, images: Images, options: RetrievalOptions) -> None:
        self._images = images
        self._options = options
        self._describer = create_describer(options)
        self._thread = ThreadPoolExecutor(1, initializer=partial(make_thread_nicer, _REBUILD_NICENESS))
        self._rebuild: Future[IndexVersion] | None = None
        codebook = Codebook(self._describer.name, 0, np.zeros((0, 0), np.float32))
        self.version = self._empty(codebook)

    def _empty(self, codebook: Codebook) -> IndexVersion:
        return IndexVersion(codebook, Index(self._options.exact_up_to_images, self._options.device))

    def restore(self, codebook: Codebook, vectors: Iterable[tuple[int, np.ndarray]]) -> None:
        if codebook.describer != self._describer.name:
            self.version = self._build([image for image, _ in vectors], relearn=True)
            return
        self.version = self._empty(codebook)
        for image, vector in vectors:
            self.version.index.add(image, vector)

    def add(self, image: int, is_member: Callable[[int], bool], *, hurried: bool = False) -> dict[int, float]:
        """Index an image, and return its neighbours' similarities, highest first. Cluster members are dropped for good.

        When `hurried`, the old codebook serves until the next one is ready, unless the run is to be repeatable.
        """
        self._rebuild_if_due(image, hurried and len(self.version.codebook.words) > 0)
        self.forget(image)
        vector = self._describer.describe(self._images, image, self.version.codebook.words)
        if vector is None:
            return {}
        while True:
            nearest = self.version.index.search(vector, self._options.neighbours)
            members = list(filter(is_member, nearest))
            if not members:
                break
            for member in members:
                self.version.index.hide(member)
        self.version.add(image, vector)
        return nearest

    def readmit(self, image: int) -> None:
        """Index a cluster member again, after its representative has been removed."""
        self._describe_into(self.version, image)

    def forget(self, image: int) -> None:
        self.version.index.hide(image)
        self.version.unsaved.pop(image, None)

    def _rebuild_if_due(self, newcomer: int, hurried: bool) -> None:
        """Start rebuilding the index if the map has outgrown it, and switch to a rebuilt one that is ready."""
        if self._rebuild is None:
            index, codebook = self.version.index, self.version.codebook
            count = len(index.rows) + 1
            outgrown = count >= self._options.relearn_growth * codebook.images or not len(codebook.words)
            relearn = self._describer.learns and outgrown
            if not (relearn or index.hidden > count + _REBUILD_AT_ONCE_UP_TO):
                return
            self._rebuild = self._thread.submit(self._build, [*index.rows, newcomer], relearn)
            if (count <= _REBUILD_AT_ONCE_UP_TO and not hurried) or self._options.repeatable:
                self._rebuild.result()
        if self._rebuild.done():
            new, old, self._rebuild = self._rebuild.result(), self.version, None
            for image in sorted(old.index.rows.keys() - new.index.rows.keys()):
                self._describe_into(new, image)
            self.version = new
            for image in new.index.rows.keys() - old.index.rows.keys():
                self.forget(image)

    def _build(self, images: list[int], relearn: bool) -> IndexVersion:
        codebook = self.version.codebook
        if relearn and images:
            codebook = Codebook(self._describer.name, len(images), self._describer.learn(self._images, images))
        version = self._empty(codebook)
        for image in images:
            stored = None if relearn else self._images.vector(image)
            if stored is None:
                self._describe_into(version, image)
            else:
                version.index.add(image, stored)
        return version

    def _describe_into(self, version: IndexVersion, image: int) -> None:
        if (vector := self._describer.describe(self._images, image, version.codebook.words)) is not None:
            version.add(image, vector)
