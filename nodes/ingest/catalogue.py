"""Ingest's tables and stored files: names, duplicates, rejections, and adding and deleting an image."""

from itertools import count
from pathlib import Path, PurePosixPath

from covimap.protocol.folder import sync_folder, write_durably
from covimap.protocol.messages import PHOTO_LANE, Receipt, Stored, Tombstone
from covimap.protocol.names import digest_key, name_key, shortened
from covimap.protocol.node import Node
from covimap.protocol.store import reading
from covimap.protocol.tables import (
    BY_CONTENT,
    BY_NAME,
    CONTROL,
    FOLDERS,
    MARK_OWNERS,
    MASKS,
    PHOTOS,
    REJECTIONS,
    REMOVALS,
    Photo,
    Rejection,
    read_progress,
)


class Catalogue:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._unwanted: set[Path] = set()

    def add(self, photo: Photo, data: bytes, mask: bytes = b"") -> int:
        """The file is on disk before any row names it. Raises OSError, with nothing changed, if it cannot be."""
        path = self._node.folder.original(photo.digest)
        self._unwanted.discard(path)
        for folder in (path.parent.parent, path.parent):
            if not folder.exists():
                folder.mkdir()
                sync_folder(folder.parent)
        write_durably(path, data)
        return self._announce(photo, mask)

    def renew(self, image: int, photo: Photo, mask: bytes) -> int:
        """Have a photo mapped afresh with this mask. It keeps its name and its file, and gets a new id."""
        self.delete(image, photo)
        self._unwanted.discard(self._node.folder.original(photo.digest))
        return self._announce(photo, mask)

    def _announce(self, photo: Photo, mask: bytes) -> int:
        node = self._node
        image = node.count("ids") - 1
        PHOTOS.put(node.txn, image, value=photo)
        if mask:
            MASKS.put(node.txn, image, value=mask)
        if photo.frame is None:
            self.enter(photo.name, photo.digest, image)
        node.emit(_lane(photo), Stored(image))
        return image

    def delete(self, image: int, photo: Photo) -> None:
        PHOTOS.delete(self._node.txn, image)
        MASKS.delete(self._node.txn, image)
        if photo.frame is None:
            self.strike(photo.name, photo.digest)
        self._node.emit(_lane(photo), Tombstone(image))
        self.discard_file(self._node.folder.original(photo.digest))

    def enter(self, name: str, digest: str, number: int) -> None:
        BY_CONTENT.put(self._node.txn, *digest_key(digest), value=number)
        BY_NAME.put(self._node.txn, *name_key(name), value=number)
        for folder in PurePosixPath(name).parents[:-1]:
            FOLDERS.put(self._node.txn, *name_key(str(folder)), value=True)

    def strike(self, name: str, digest: str, *, live: bool = False) -> None:
        """Free a name. Its marks stay with the content, which a `live` stream never shows a second time."""
        txn, key = self._node.txn, name_key(name)
        BY_CONTENT.delete(txn, *digest_key(digest))
        BY_NAME.delete(txn, *key)
        REMOVALS.put(txn, *key, value=self._node.progress.counters.get("barriers", 0) + 1)
        if CONTROL.has(txn) and not MARK_OWNERS.has(txn, *key):
            MARK_OWNERS.put(txn, *key, value="" if live else digest)

    def forget_removals(self) -> None:
        """Drop the names whose removal the mapper has completed."""
        txn = self._node.txn
        if removals := list(REMOVALS.items(txn)):
            with reading(self._node.folder.store("mapping")) as mapping:
                passed = read_progress(mapping).barriers.get(PHOTO_LANE, 0)
            for key, barrier in removals:
                if barrier <= passed:
                    REMOVALS.delete(txn, *key)

    def find(self, digest: str) -> int | None:
        return BY_CONTENT.get(self._node.txn, *digest_key(digest))

    def unused(self, name: str) -> str:
        """`name`, or `name~2.jpg` and so on if other content has it. No name lies below another, or above."""
        txn, parts = self._node.txn, name.split("/")
        for depth, folder in enumerate(parts[:-1]):
            for n in count(2):
                if not BY_NAME.has(txn, *name_key("/".join(parts[: depth + 1]))):
                    break
                parts[depth] = shortened(f"{folder}~{n}")
        *folders, last = parts
        stem, suffix = PurePosixPath(last).stem, shortened(PurePosixPath(last).suffix, 200)
        candidates = ("/".join([*folders, shortened(f"{stem}~{n}{suffix}") if n > 1 else last]) for n in count(1))
        return next(c for c in candidates if not any(table.has(txn, *name_key(c)) for table in (BY_NAME, FOLDERS)))

    def reject(self, ticket: int, name: str, cause: str) -> Receipt:
        if not REJECTIONS.has(self._node.txn, *name_key(name)):
            self._node.count("rejected")
        REJECTIONS.put(self._node.txn, *name_key(name), value=Rejection(name, cause))
        return Receipt(ticket, name, "rejected", cause=cause)

    def forgive(self, name: str) -> None:
        """A file that was mended and fed again is no longer a rejected one."""
        if REJECTIONS.has(self._node.txn, *name_key(name)):
            REJECTIONS.delete(self._node.txn, *name_key(name))
            self._node.count("rejected", -1)

    def discard_file(self, path: Path) -> None:
        self._unwanted.add(path)

    def sweep(self) -> None:
        """Delete the files that committed rows no longer name."""
        while self._unwanted:
            self._unwanted.pop().unlink(missing_ok=True)


def _lane(photo: Photo) -> int:
    return PHOTO_LANE if photo.frame is None else photo.frame.stream
