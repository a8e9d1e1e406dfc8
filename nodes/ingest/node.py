"""The ingest node: store each new image, then acknowledge it."""

import hashlib
import struct
from itertools import count
from pathlib import Path, PurePosixPath

from covimap.nodes.ingest.inspection import inspect
from covimap.protocol import messages
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder, sync_folder, write_durably
from covimap.protocol.messages import PHOTO_LANE, Acknowledged, Receipt, Refused
from covimap.protocol.node import Node
from covimap.protocol.sources import safe_name
from covimap.protocol.tables import BY_CONTENT, BY_NAME, PHOTOS, REJECTIONS, Rejection


def _key(digest: bytes) -> tuple[int, ...]:
    return struct.unpack(">4Q", digest)


def _name_key(name: str) -> tuple[int, ...]:
    return _key(hashlib.sha256(name.casefold().encode()).digest())


class IngestNode(Node):
    def __init__(self, folder: MapFolder, sockets: Path) -> None:
        super().__init__("ingest", folder, sockets)
        self._unwanted: list[Path] = []

    def answer(self, request: messages.Request) -> messages.Reply:
        match request:
            case messages.Submit():
                return self._submit(request)
            case messages.Reject():
                return self._reject(request.ticket, safe_name(request.name), request.cause)
            case messages.Remove():
                self._remove(request.image)
                return Acknowledged(request.ticket)
            case messages.EndFeed(lane=lane) if lane == PHOTO_LANE or lane in self.progress.heads:
                number = self.count("barriers")
                self.emit(lane, messages.Barrier(number))
                return Acknowledged(request.ticket, number)
        return super().answer(request)

    def _submit(self, request: messages.Submit) -> messages.Reply:
        name, digest = safe_name(request.name), hashlib.sha256(request.data).digest()
        if (image := BY_CONTENT.get(self.txn, *_key(digest))) is not None and (known := PHOTOS.get(self.txn, image)):
            self._forgive(name)
            return Receipt(request.ticket, known.name, "duplicate", image)
        try:
            photo = inspect(request.data, self._unused(name), digest.hex(), request.camera)
        except CovimapError as error:
            return self._reject(request.ticket, name, str(error))
        try:
            self._keep(photo.digest, request.data)
        except OSError as error:
            return Refused(request.ticket, f"{name}: cannot be stored in {self.folder.path}: {error.strerror}")
        image = self.count("images") - 1
        PHOTOS.put(self.txn, image, value=photo)
        BY_CONTENT.put(self.txn, *_key(digest), value=image)
        BY_NAME.put(self.txn, *_name_key(photo.name), value=image)
        self._forgive(name)
        self.emit(PHOTO_LANE, messages.Stored(image))
        return Receipt(request.ticket, photo.name, "accepted", image)

    def _keep(self, digest: str, data: bytes) -> None:
        path = self.folder.original(digest)
        if path in self._unwanted:
            self._unwanted.remove(path)
        for folder in (path.parent.parent, path.parent):
            if not folder.exists():
                folder.mkdir()
                sync_folder(folder.parent)
        write_durably(path, data)

    def _unused(self, name: str) -> str:
        """`name`, or `name~2.jpg` and so on if other content has it."""
        path = PurePosixPath(name)
        candidates = (name if n == 1 else str(path.with_stem(f"{path.stem}~{n}")) for n in count(1))
        return next(candidate for candidate in candidates if not BY_NAME.has(self.txn, *_name_key(candidate)))

    def _reject(self, ticket: int, name: str, cause: str) -> Receipt:
        if not REJECTIONS.has(self.txn, *_name_key(name)):
            self.count("rejected")
        REJECTIONS.put(self.txn, *_name_key(name), value=Rejection(name, cause))
        return Receipt(ticket, name, "rejected", cause=cause)

    def _forgive(self, name: str) -> None:
        """A file that was mended and fed again is no longer a rejected one."""
        if REJECTIONS.has(self.txn, *_name_key(name)):
            REJECTIONS.delete(self.txn, *_name_key(name))
            self.count("rejected", -1)

    def _remove(self, image: int) -> None:
        if image < 0 or (photo := PHOTOS.get(self.txn, image)) is None:
            return
        PHOTOS.delete(self.txn, image)
        BY_CONTENT.delete(self.txn, *_key(bytes.fromhex(photo.digest)))
        BY_NAME.delete(self.txn, *_name_key(photo.name))
        self.count("removed")
        self.emit(PHOTO_LANE, messages.Tombstone(image))
        self._unwanted.append(self.folder.original(photo.digest))

    def after_commit(self) -> None:
        while self._unwanted:
            self._unwanted.pop().unlink(missing_ok=True)


def main(folder: MapFolder, sockets: Path, options: None) -> None:
    IngestNode(folder, sockets).run()
