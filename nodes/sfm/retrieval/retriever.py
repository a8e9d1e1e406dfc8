"""Rank earlier images for each new one, and renew the codebook and the index as the map outgrows them."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from covimap.nodes.sfm.retrieval.describer import Images, create_describer
from covimap.nodes.sfm.retrieval.index import Index
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.protocol.system import make_thread_nicer
from covimap.protocol.tables import Codebook

_RENEWAL_NICENESS = 5
_RENEW_AT_ONCE_UP_TO = 128  # images; a renewal this small takes less than describing a few photos


@dataclass
class Edition:
    """A codebook, the index of vectors made with it, and those of its vectors that are not saved yet."""

    codebook: Codebook
    index: Index
    unsaved: dict[int, np.ndarray] = field(default_factory=dict)


class Retriever:
    def __init__(self, images: Images, options: RetrievalOptions) -> None:
        self._images = images
        self._options = options
        self._describer = create_describer(options)
        self._thread = ThreadPoolExecutor(1, initializer=partial(make_thread_nicer, _RENEWAL_NICENESS))
        self._renewal: Future[Edition] | None = None
        codebook = Codebook(self._describer.name, 0, np.zeros((0, 0), np.float32))
        self.edition = self._empty(codebook)

    def _empty(self, codebook: Codebook) -> Edition:
        return Edition(codebook, Index(self._options.exact_up_to_images, self._options.device))

    def restore(self, codebook: Codebook, vectors: Iterable[tuple[int, np.ndarray]]) -> None:
        if codebook.describer != self._describer.name:
            self.edition = self._build([image for image, _ in vectors], relearn=True)
            return
        self.edition = self._empty(codebook)
        for image, vector in vectors:
            self.edition.index.add(image, vector)

    def add(self, image: int, is_member: Callable[[int], bool], *, hurried: bool = False) -> dict[int, float]:
        """Similarities of the nearest earlier images, highest first. Members of clusters are left out for good.

        When `hurried`, any codebook will do until the next one is ready, unless the run is to be repeatable.
        """
        self._renew(image, hurried and len(self.edition.codebook.words) > 0)
        self.forget(image)
        vector = self._describer.describe(self._images, image, self.edition.codebook.words)
        if vector is None:
            return {}
        while True:
            nearest = self.edition.index.search(vector, self._options.neighbours)
            members = list(filter(is_member, nearest))
            if not members:
                break
            for member in members:
                self.edition.index.hide(member)
        self._enter(self.edition, image, vector)
        return nearest

    def readmit(self, image: int) -> None:
        """Let a member take part again, when its representative is removed."""
        self._describe_into(self.edition, image)

    def forget(self, image: int) -> None:
        self.edition.index.hide(image)
        self.edition.unsaved.pop(image, None)

    def _renew(self, newcomer: int, hurried: bool) -> None:
        if self._renewal is None:
            index, codebook = self.edition.index, self.edition.codebook
            count = len(index.rows) + 1
            outgrown = count >= self._options.relearn_growth * codebook.images or not len(codebook.words)
            relearn = self._describer.learns and outgrown
            if not (relearn or index.hidden > count + _RENEW_AT_ONCE_UP_TO):
                return
            self._renewal = self._thread.submit(self._build, [*index.rows, newcomer], relearn)
            if (count <= _RENEW_AT_ONCE_UP_TO and not hurried) or self._options.repeatable:
                self._renewal.result()
        if self._renewal.done():
            new, old, self._renewal = self._renewal.result(), self.edition, None
            for image in sorted(old.index.rows.keys() - new.index.rows.keys()):
                self._describe_into(new, image)
            self.edition = new
            for image in new.index.rows.keys() - old.index.rows.keys():
                self.forget(image)

    def _build(self, images: list[int], relearn: bool) -> Edition:
        codebook = self.edition.codebook
        if relearn and images:
            codebook = Codebook(self._describer.name, len(images), self._describer.learn(self._images, images))
        edition = self._empty(codebook)
        for image in images:
            stored = None if relearn else self._images.vector(image)
            if stored is None:
                self._describe_into(edition, image)
            else:
                edition.index.add(image, stored)
        return edition

    def _describe_into(self, edition: Edition, image: int) -> None:
        if (vector := self._describer.describe(self._images, image, edition.codebook.words)) is not None:
            self._enter(edition, image, vector)

    @staticmethod
    def _enter(edition: Edition, image: int, vector: np.ndarray) -> None:
        edition.unsaved[image] = vector.astype(np.float16)
        edition.index.add(image, vector)
