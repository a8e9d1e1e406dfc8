"""Typed tables in LMDB. Each stateful node writes one environment; anyone on the host may read it."""

import os
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import lmdb

from covimap.protocol.codec import pack, unpack
from covimap.protocol.errors import CovimapError

Transaction = lmdb.Transaction
Value = TypeVar("Value")

_ADDRESS_SPACE = 1 << 40  # reserved, not allocated: LMDB cannot grow a mapping under its readers
_LMDB_FORMAT = 0  # LMDB 0.9's file format; py-lmdb also bundles the incompatible 1.x


class Table(Generic[Value]):
    """Rows keyed by unsigned 64-bit integers. A key on disk is the name, a zero byte and the big-endian integers."""

    def __init__(self, name: str, kind: Any) -> None:
        self._prefix = name.encode() + b"\0"
        self._kind = kind

    def _key(self, key: tuple[int, ...]) -> bytes:
        return self._prefix + struct.pack(f">{len(key)}Q", *key)

    def get(self, txn: Transaction, *key: int) -> Value | None:
        data = txn.get(self._key(key))
        return None if data is None else unpack(data, self._kind)

    def has(self, txn: Transaction, *key: int) -> bool:
        return txn.cursor().set_key(self._key(key))

    def put(self, txn: Transaction, *key: int, value: Value) -> None:
        txn.put(self._key(key), pack(value))

    def delete(self, txn: Transaction, *key: int) -> None:
        txn.delete(self._key(key))

    def clear(self, txn: Transaction) -> None:
        cursor = txn.cursor()
        while cursor.set_range(self._prefix) and bytes(cursor.key()).startswith(self._prefix):
            cursor.delete()

    def items(self, txn: Transaction, *start: int) -> Iterator[tuple[tuple[int, ...], Value]]:
        """Keys and rows in key order, from the key `start` on."""
        return ((key, unpack(cursor.value(), self._kind)) for key, cursor in self._walk(txn, start))

    def keys(self, txn: Transaction, *prefix: int) -> Iterator[tuple[int, ...]]:
        """The keys that start with `prefix`."""
        return takewhile(lambda key: key[: len(prefix)] == prefix, (key for key, _ in self._walk(txn, prefix)))

    def _walk(self, txn: Transaction, start: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], lmdb.Cursor]]:
        cursor = txn.cursor()
        found = cursor.set_range(self._key(start))
        while found and (key := bytes(cursor.key())).startswith(self._prefix):
            numbers = key[len(self._prefix) :]
            yield struct.unpack(f">{len(numbers) // 8}Q", numbers), cursor
            found = cursor.next()

    def by_id(self, txn: Transaction) -> dict[int, Value]:
        """The whole of a table whose key is one integer."""
        return {key[0]: value for key, value in self.items(txn)}


def _open(path: Path, *, writable: bool) -> lmdb.Environment:
    lock = path / "lock.mdb"
    try:
        return lmdb.open(
            os.fsencode(path),
            map_size=_ADDRESS_SPACE,
            readonly=not writable,
            create=writable,
            lock=writable or os.access(lock if lock.exists() else path, os.W_OK),
            max_readers=512,
            lib_version=_LMDB_FORMAT,
        )
    except lmdb.Error as error:
        raise CovimapError(f"{path}: cannot open this part of the map: {error}") from None


class Store:
    """One LMDB environment. A commit is on disk when it returns."""

    def __init__(self, environment: lmdb.Environment) -> None:
        self._environment = environment

    def read(self) -> Transaction:
        """A consistent view, for a `with` block. Keep it short: pages cannot be reused while it lasts."""
        return self._environment.begin(buffers=True)

    def write(self) -> Transaction:
        return self._environment.begin(write=True, buffers=True)

    def forget_dead_readers(self) -> None:
        self._environment.reader_check()

    def close(self) -> None:
        self._environment.close()


def open_writer(path: Path) -> Store:
    return Store(_open(path, writable=True))


# An environment stays open for as long as a store or a finished transaction refers to it.
_readers: WeakValueDictionary[tuple[int, int], lmdb.Environment] = WeakValueDictionary()
_readers_lock = threading.Lock()


def open_reader(path: Path) -> Store:
    """A read-only store, shared within the process: LMDB's locks break if a process opens a path twice."""
    try:
        file = (path / "data.mdb").stat()
    except OSError as error:
        raise CovimapError(f"{path}: cannot open this part of the map: {error.strerror}") from None
    with _readers_lock:
        environment = _readers.get((file.st_dev, file.st_ino))
        if environment is None:
            environment = _readers[file.st_dev, file.st_ino] = _open(path.resolve(), writable=False)
        return Store(environment)


@contextmanager
def reading(path: Path) -> Iterator[Transaction]:
    store = open_reader(path)
    with store.read() as txn:
        yield txn
