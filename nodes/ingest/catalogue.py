"""Ingest's tables and stored files: names, duplicates, rejections, and adding and deleting an image."""

from itertools import count
from pathlib import Path, PurePosixPath

from covimap.protocol import tables
from covimap.protocol.folder import sync_folder, write_durably
from covimap.protocol.messages import PHOTO_LANE, Features, Receipt, Stored, Tombstone
from covimap.protocol.names import digest_key, name_key, shortened
from covimap.protocol.node import Node
from covimap.protocol.store import Transaction, reading
from covimap.protocol.tables import Photo, Rejection, read_progress

_ORIGINAL = "??/" + "[0-9a-f]" * 64 + "*"


class Catalogue:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._discarded: set[Path] = set()

    def add(self, photo: Photo, data: bytes, mask: bytes = b"", features: Features | None = None) -> int:
        """Store a photo, its file before any row, and return its id. Raises OSError with nothing changed."""
        path = self._node.folder.original(photo.digest)
        self._discarded.discard(path)
        for folder in (path.parent.parent, path.parent):
            if not folder.exists():
                folder.mkdir()
                sync_folder(folder.parent)
        write_durably(path, data)
        image = self._announce(photo, mask)
        if features is not None:
            tables.IMPORTED_FEATURES.put(self._node.txn, image, value=features)
        return image

    def readd(self, image: int, photo: Photo, mask: bytes) -> int:
        """Have a photo mapped again with this mask. It keeps its name and its file, and gets a new id."""
        self.delete(image, photo)
        self._discarded.discard(self._node.folder.original(photo.digest))
        return self._announce(photo, mask)

    def _announce(self, photo: Photo, mask: bytes) -> int:
        node = self._node
        image = node.count("ids") - 1
        tables.PHOTOS.put(node.txn, image, value=photo)
        if mask:
            tables.MASKS.put(node.txn, image, value=mask)
        if photo.frame is None:
            self.enter(photo.name, photo.digest, image)
        node.emit(_lane(photo), Stored(image))
        return image

    def delete(self, image: int, photo: Photo) -> None:
        tables.PHOTOS.delete(self._node.txn, image)
        tables.MASKS.delete(self._node.txn, image)
        tables.IMPORTED_FEATURES.delete(self._node.txn, image)
        if photo.frame is None:
            self.free_name(photo.name, photo.digest)
        self._node.emit(_lane(photo), Tombstone(image))
        self.discard_file(self._node.folder.original(photo.digest))

    def enter(self, name: str, digest: str, number: int) -> None:
        tables.BY_CONTENT.put(self._node.txn, *digest_key(digest), value=number)
        tables.BY_NAME.put(self._node.txn, *name_key(name), value=number)
        for folder in PurePosixPath(name).parents[:-1]:
            tables.FOLDERS.put(self._node.txn, *name_key(str(folder)), value=True)

    def free_name(self, name: str, digest: str, *, live: bool = False) -> None:
        """Free a name. Its control marks stay with the content, which a `live` stream never shows a second time."""
        txn, key = self._node.txn, name_key(name)
        tables.BY_CONTENT.delete(txn, *digest_key(digest))
        tables.BY_NAME.delete(txn, *key)
        tables.REMOVALS.put(txn, *key, value=self._node.progress.counters.get("barriers", 0) + 1)
        if tables.CONTROL.has(txn) and not tables.MARK_OWNERS.has(txn, *key):
            tables.MARK_OWNERS.put(txn, *key, value="" if live else digest)

    def forget_removals(self) -> None:
        """Drop the names whose removal the mapper has completed."""
        txn = self._node.txn
        if removals := list(tables.REMOVALS.items(txn)):
            with reading(self._node.folder.store("mapping")) as mapping:
                passed = read_progress(mapping).barriers.get(PHOTO_LANE, 0)
            for key, barrier in removals:
                if barrier <= passed:
                    tables.REMOVALS.delete(txn, *key)

    def find(self, digest: str) -> int | None:
        return tables.BY_CONTENT.get(self._node.txn, *digest_key(digest))

    def unused(self, name: str) -> str:
        """Return `name`, or `name~2.jpg` and so on if it is taken. No name is both a file's and a folder's."""
        txn, parts = self._node.txn, name.split("/")
        for depth, folder in enumerate(parts[:-1]):
            for n in count(2):
                if not tables.BY_NAME.has(txn, *name_key("/".join(parts[: depth + 1]))):
                    break
                parts[depth] = shortened(f"{folder}~{n}")
        *folders, last = parts
        stem, suffix = PurePosixPath(last).stem, shortened(PurePosixPath(last).suffix, 200)
        candidates = ("/".join([*folders, shortened(f"{stem}~{n}{suffix}") if n > 1 else last]) for n in count(1))
        return next(
            c for c in candidates if not any(table.has(txn, *name_key(c)) for table in (tables.BY_NAME, tables.FOLDERS))
        )

    def reject(self, ticket: int, name: str, cause: str) -> Receipt:
        if not tables.REJECTIONS.has(self._node.txn, *name_key(name)):
            self._node.count("rejected")
        tables.REJECTIONS.put(self._node.txn, *name_key(name), value=Rejection(name, cause))
        return Receipt(ticket, name, "rejected", cause=cause)

    def clear_rejection(self, name: str) -> None:
        """Clear the rejection of a file that was mended and fed again."""
        if tables.REJECTIONS.has(self._node.txn, *name_key(name)):
            tables.REJECTIONS.delete(self._node.txn, *name_key(name))
            self._node.count("rejected", -1)

    def keep_file(self, path: Path) -> None:
        self._discarded.discard(path)

    def discard_file(self, path: Path) -> None:
        self._discarded.add(path)

    def delete_discarded(self) -> None:
        """Delete the files that committed rows no longer name."""
        while self._discarded:
            self._discarded.pop().unlink(missing_ok=True)

    def discard_orphans(self, txn: Transaction) -> None:
        """Discard the files that a kill left: written before a commit that never came, or not deleted after one."""
        if tables.PROGRESS.get(txn) is None:  # an empty store beside files is no reason to delete them
            return
        folder, named = self._node.folder, {photo.digest for _, photo in tables.PHOTOS.items(txn)}
        self._discarded |= {path for path in folder.originals.glob(_ORIGINAL) if path.name not in named}
        unread = {str(number) for (number,), stream in tables.STREAMS.items(txn) if not stream.ended}
        self._discarded |= {p for p in folder.uploads.glob("*") if p.name.isdecimal() and p.name not in unread}
        held = {item.file_name for _, item in tables.QUEUE.items(txn)}
        self._discarded |= {path for path in folder.waiting.glob("*") if path.name not in held}


def _lane(photo: Photo) -> int:
    return PHOTO_LANE if photo.frame is None else photo.frame.stream
