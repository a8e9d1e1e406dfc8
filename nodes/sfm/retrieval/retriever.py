"""Rank earlier images for each new one, and rebuild the codebook and the index as the map outgrows them."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from covimap.nodes.sfm.retrieval import asmk
from covimap.nodes.sfm.retrieval.describer import Images, create_describer
from covimap.nodes.sfm.retrieval.index import Index
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.system import make_thread_nicer
from covimap.protocol.tables import Codebook, Signature

_REBUILD_NICENESS = 5
_REBUILD_AT_ONCE_UP_TO = 128  # images; a rebuild this small takes less time than describing a few photos
_KEPT_SIGNATURES = 4096  # of 16 kB each; the others are read from the store
_RESTORED_AT_ONCE = 256
_RERANK_FROM = 32  # images; among fewer, pair selection reaches nearly every neighbour whatever its rank


@dataclass
class IndexVersion:
    """A codebook, the index of vectors made with it, and those of its vectors and signatures that are not saved yet."""

    codebook: Codebook
    index: Index
    unsaved: dict[int, np.ndarray] = field(default_factory=dict)
    unsaved_signatures: dict[int, Signature] = field(default_factory=dict)
    signatures: dict[int, Signature] = field(default_factory=dict)  # saved ones, the least recently used first

    def add(self, image: int, vector: np.ndarray) -> None:
        self.unsaved[image] = vector.astype(np.float16)
        self.index.add(image, vector)

    def note_saved(self) -> None:
        self.signatures |= self.unsaved_signatures
        self.unsaved.clear()
        self.unsaved_signatures.clear()
        for image in list(islice(self.signatures, max(len(self.signatures) - _KEPT_SIGNATURES, 0))):
            del self.signatures[image]


class Retriever:
    """`stored` returns an image's saved signature, if it is of this codebook."""

    def __init__(
        self,
        images: Images,
        options: RetrievalOptions,
        stored: Callable[[Codebook, int], Signature | None] = lambda codebook, image: None,
    ) -> None:
        self._images, self._stored = images, stored
        self._options = options
        self._describer = create_describer(options)
        self._thread = ThreadPoolExecutor(1, initializer=partial(make_thread_nicer, _REBUILD_NICENESS))
        self._rebuild: Future[IndexVersion] | None = None
        self._has_photos = False
        codebook = Codebook(self._describer.name, 0, np.zeros((0, 0), np.float32))
        self.version = self._empty(codebook)

    def _empty(self, codebook: Codebook) -> IndexVersion:
        return IndexVersion(codebook, Index(self._options.exact_up_to_images, self._options.device))

    def restore(self, codebook: Codebook, vectors: Iterable[tuple[int, np.ndarray]]) -> None:
        if codebook.describer != self._describer.name:
            self.version = self._build([image for image, _ in vectors], relearn=True)
            return
        self.version = self._empty(codebook)
        rows = iter(vectors)
        while batch := dict(islice(rows, _RESTORED_AT_ONCE)):
            self.version.index.extend(list(batch), np.array(list(batch.values())))

    def add(
        self, image: int, is_member: Callable[[int], bool], *, hurried: bool = False, frame: bool = False
    ) -> dict[int, float]:
        """Index an image, and return its neighbours' similarities, highest first. Cluster members are dropped for good.

        When `hurried`, the old codebook serves until the next one is ready, unless the run is to be repeatable.
        A map of video `frame`s alone is not re-ranked, since one camera's frames resemble each other as wholes.
        """
        self._has_photos |= not frame
        self._rebuild_if_due(image, hurried and len(self.version.codebook.words) > 0)
        self.forget(image)
        vector = self._describer.describe(self._images, image, self.version.codebook.words)
        if vector is None:
            return {}
        reranked = self._options.reranked if self.version.codebook.tree else 0
        while True:
            nearest = self.version.index.search(vector, max(self._options.neighbours, reranked))
            members = list(filter(is_member, nearest))
            if not members:
                break
            for member in members:
                self.version.index.hide(member)
        self.version.add(image, vector)
        return self._rerank(image, nearest) if reranked and nearest else nearest

    def _rerank(self, image: int, nearest: dict[int, float]) -> dict[int, float]:
        """Rank by the match kernel, as its excess over the median, which in a crowd is what chance gives."""
        own, *others = self._signatures(self.version, [image, *nearest])
        kernel = asmk.similarities(own, others)
        scores = kernel / max(float(np.median(kernel)), 1e-9) - 1
        ranked = sorted(zip(nearest, scores.tolist(), strict=True), key=lambda found: -found[1])
        return dict(ranked[: self._options.neighbours])

    def _signatures(self, version: IndexVersion, images: list[int]) -> list[Signature]:
        if (tree := version.codebook.tree) is None:
            return []
        found = []
        for image in images:
            if (known := version.unsaved_signatures.get(image)) is None:
                if known := version.signatures.pop(image, None) or self._stored(version.codebook, image):
                    version.signatures[image] = known
                else:
                    known = version.unsaved_signatures[image] = asmk.signature(tree, self._images.descriptors(image))
            found.append(known)
        return found

    def readmit(self, image: int) -> None:
        """Index a cluster member again, after its representative has been removed."""
        self._describe_into(self.version, image)

    def forget(self, image: int) -> None:
        self.version.index.hide(image)
        for by_image in (self.version.unsaved, self.version.unsaved_signatures, self.version.signatures):
            by_image.pop(image, None)

    def _rebuild_if_due(self, newcomer: int, hurried: bool) -> None:
        """Start rebuilding the index if the map has outgrown it, and switch to a rebuilt one that is ready."""
        if self._rebuild is None:
            index, codebook = self.version.index, self.version.codebook
            count = len(index.rows) + 1
            outgrown = count >= self._options.relearn_growth * codebook.images or not len(codebook.words)
            relearn = self._describer.learns and (outgrown or (self._reranks(count) and not codebook.reranks))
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

    def _reranks(self, images: int) -> bool:
        wanted = self._options.reranked and (self._has_photos or self.version.codebook.reranks)
        return bool(wanted and self._describer.learns and images >= _RERANK_FROM)

    def _build(self, images: list[int], relearn: bool) -> IndexVersion:
        codebook = self.version.codebook
        if relearn and images:
            codebook = Codebook(self._describer.name, len(images), self._describer.learn(self._images, images))
            if self._reranks(len(images)):
                codebook.reranks, codebook.tree = True, asmk.learn_tree(self._images, images, self._options.seed)
        version = self._empty(codebook)
        self._signatures(version, images if relearn else [])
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
