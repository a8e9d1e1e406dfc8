"""Ingest's record of who sent what: quotas, barred files, and the uploads that await approval."""

import secrets
from pathlib import Path

from covimap.nodes.ingest.catalogue import Catalogue
from covimap.nodes.stored.people import usage_of
from covimap.protocol import tables
from covimap.protocol.folder import sync_folder
from covimap.protocol.names import digest_key, name_key
from covimap.protocol.node import Node
from covimap.protocol.people import NOBODY, WAITING, Sender, Waiting


class Owners:
    def __init__(self, node: Node, catalogue: Catalogue) -> None:
        self._node, self._catalogue = node, catalogue

    def objection(self, digest: str, sender: Sender | None) -> str:
        """Return why a file that the map lacks may not come in, or nothing."""
        txn = self._node.txn
        if tables.BARRED.has(txn, *digest_key(digest)) and not (sender and sender.admin):
            return "was removed from this map, and barred from it"
        if sender is None or sender.admin or (contributor := sender.upload.contributor) == NOBODY:
            return ""
        files, size = usage_of(txn, contributor)
        if files >= sender.quota_files or size + sender.upload.size > sender.quota_bytes:
            return f"would exceed your quota of {sender.quota_files:,} files and {sender.quota_bytes >> 20:,} MB"
        return ""

    def record(self, digest: str, sender: Sender | None) -> None:
        txn, key = self._node.txn, digest_key(digest)
        if sender is not None:
            tables.BARRED.delete(txn, *key)
            tables.UPLOADS.put(txn, *key, value=sender.upload)
            tables.SENT.put(txn, sender.upload.contributor, *key, value=sender.upload.size)

    def forget(self, digest: str, *, bar: bool) -> None:
        txn, key = self._node.txn, digest_key(digest)
        if upload := tables.UPLOADS.get(txn, *key):
            tables.SENT.delete(txn, upload.contributor, *key)
            tables.UPLOADS.delete(txn, *key)
        if bar:
            tables.BARRED.put(txn, *key, value=True)

    def succeed(self, old: int | str, new: int | str) -> None:
        if old != new:
            tables.SUCCESSORS.put(self._node.txn, *name_key(str(old)), value=new)

    def waiting_number(self, item: Waiting) -> int | None:
        keys = tables.HELD.keys(self._node.txn, item.upload.contributor, *digest_key(item.digest))
        return next((key[-1] for key in keys), None)

    def hold(self, item: Waiting, file: Path) -> int:
        """Queue an upload under a number that nobody can guess."""
        txn, folder, number = self._node.txn, self._node.folder, secrets.randbits(52)
        folder.waiting.mkdir(exist_ok=True)
        file.replace(folder.waiting / item.file_name)
        for synced in (folder.waiting, folder.path):
            sync_folder(synced)
        self._catalogue.keep_file(folder.waiting / item.file_name)
        tables.QUEUE.put(txn, number, value=item)
        tables.HELD.put(txn, item.upload.contributor, *digest_key(item.digest), number, value=item.upload.size)
        return number

    def release(self, number: int, successor: int | str | None, *, bar: bool) -> None:
        txn = self._node.txn
        if item := tables.QUEUE.get(txn, number):
            tables.QUEUE.delete(txn, number)
            tables.HELD.delete(txn, item.upload.contributor, *digest_key(item.digest), number)
            self._catalogue.discard_file(self._node.folder.waiting / item.file_name)
            if successor is not None:
                self.succeed(f"{WAITING}{number}", successor)
            elif bar and self._catalogue.find(item.digest) is None:
                tables.BARRED.put(txn, *digest_key(item.digest), value=True)
