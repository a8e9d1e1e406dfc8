"""The retrieval node: find each described image's nearest neighbours."""

from collections import defaultdict, deque
from pathlib import Path

import numpy as np

from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.sfm.retrieval.retriever import Retriever
from covimap.nodes.stored.originals import reduced_original
from covimap.protocol import heartbeat
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import PHOTO_LANE, ImageRecord, Retrieved
from covimap.protocol.node import Stage
from covimap.protocol.system import return_freed_memory
from covimap.protocol.tables import CODEBOOK, DESCRIPTORS, MEMBERS, SIGNATURES, VECTORS, Codebook, Signature

# Matching decides which images are members of clusters. Far ahead of it, every neighbour would be a member-to-be.
_MAX_LEAD = 16


class RetrievalNode(Stage):
    def __init__(self, folder: MapFolder, sockets: Path, options: RetrievalOptions) -> None:
        super().__init__("retrieval", folder, sockets)
        self._extraction, self._matching = map(self.peer, ("extraction", "matching"))
        self._retriever = Retriever(self, options, self._signature)
        self._removed: set[int] = set()  # representatives whose members matching has yet to release
        self._in_flight: dict[int, deque[tuple[int, int]]] = defaultdict(deque)  # record number and image, by lane
        with self.store.read() as txn, self._matching.read() as matching:
            self._saved_codebook = CODEBOOK.get(txn)
            if self._saved_codebook is not None:
                vectors = ((key[0], vector) for key, vector in VECTORS.items(txn) if not MEMBERS.has(matching, *key))
                self._retriever.restore(self._saved_codebook, vectors)

    def descriptors(self, image: int) -> np.ndarray:
        with self._extraction.read() as txn:
            found = DESCRIPTORS.get(txn, image)
        return np.zeros((0, 0), np.uint8) if found is None else found

    def pixels(self, image: int, longer_side: int) -> np.ndarray | None:
        if not len(self.descriptors(image)):  # what broke a worker must not break this node
            return None
        return reduced_original(self.folder, image, longer_side, masked=True)

    def vector(self, image: int) -> np.ndarray | None:
        if (unsaved := self._retriever.version.unsaved.get(image)) is not None:
            return unsaved
        with self.store.read() as txn:
            return VECTORS.get(txn, image)

    def _signature(self, codebook: Codebook, image: int) -> Signature | None:
        if codebook is not self._saved_codebook:
            return None
        with self.store.read() as txn:
            return SIGNATURES.get(txn, image)

    def process(self, lane: int, record: ImageRecord) -> bool:
        if self.lead(lane) >= _MAX_LEAD:
            return False
        # Matching may or may not have reached the latest records, so what it says of those is not heeded yet.
        number, in_flight = self.progress.heads.get(lane, 0) + 1, self._in_flight[lane]
        while in_flight and in_flight[0][0] <= number - _MAX_LEAD:
            in_flight.popleft()
        undecided = {image for _, image in in_flight}
        in_flight.append((number, record.image))
        with self._matching.read() as txn:

            def is_member(image: int) -> bool:
                representative = None if image in undecided else MEMBERS.get(txn, image)
                return representative is not None and representative not in self._removed

            nearest = self._retriever.add(record.image, is_member, hurried=self.streaming, frame=lane != PHOTO_LANE)
        heartbeat.mark("codebook", self._retriever.version.codebook is not self._saved_codebook)
        self.emit(lane, Retrieved(record.image, list(nearest), list(nearest.values()), late=record.late))
        return True

    def purge(self, image: int) -> bool:
        self._retriever.forget(image)
        VECTORS.delete(self.txn, image)
        SIGNATURES.delete(self.txn, image)
        with self._matching.read() as txn:
            orphans = [member for member, representative in MEMBERS.by_id(txn).items() if representative == image]
        if orphans:
            self._removed.add(image)
        for orphan in orphans:
            self._retriever.readmit(orphan)
        return True

    def before_commit(self) -> None:
        version = self._retriever.version
        if version.codebook is not self._saved_codebook:
            VECTORS.clear(self.txn)
            SIGNATURES.clear(self.txn)
            CODEBOOK.put(self.txn, value=version.codebook)
            self._saved_codebook = version.codebook
        for image, vector in version.unsaved.items():
            VECTORS.put(self.txn, image, value=vector)
        for image, signature in version.unsaved_signatures.items():
            SIGNATURES.put(self.txn, image, value=signature)

    def after_commit(self) -> None:
        super().after_commit()
        heartbeat.mark("codebook", False)
        if (version := self._retriever.version).codebook is self._saved_codebook:
            rebuilt = len(version.unsaved) > _MAX_LEAD
            version.note_saved()
            if rebuilt:
                return_freed_memory()


def main(folder: MapFolder, sockets: Path, options: RetrievalOptions) -> None:
    RetrievalNode(folder, sockets, options).run()
