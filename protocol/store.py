"""Typed tables in LMDB. Each stateful node writes one environment; anyone on the host may read it."""

import errno
import math
import os
import resource
import struct
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

import lmdb

from covimap.protocol.codec import pack, unpack
from covimap.protocol.errors import BadMessageError, CovimapError, UsageError, describe_system_error, explaining
from covimap.protocol.system import allocate, has_record_lock

Transaction = lmdb.Transaction
Value = TypeVar("Value")

_GROWTH_VARIABLE = "COVIMAP_GROWTH_GB"
_GROWTH_BYTES = 1 << 40
_GROWTH_SHARE = 10  # of a limited address space: five environments then leave half of it to the rest
_LMDB_FORMAT = 0  # LMDB 0.9's file format; py-lmdb also bundles the incompatible 1.x
_MAX_READERS = 512
_LOCK_FILE_BYTES = 128 + 64 * _MAX_READERS


class Table(Generic[Value]):
    """Rows keyed by unsigned 64-bit integers. A key on disk is the name, a zero byte and the big-endian integers."""

    def __init__(self, name: str, kind: Any) -> None:
        self.name = name
        self._prefix = name.encode() + b"\0"
        self._kind = kind

    def _key(self, key: tuple[int, ...]) -> bytes:
        return self._prefix + struct.pack(f">{len(key)}Q", *key)

    def get(self, txn: Transaction, *key: int) -> Value | None:
        data = txn.get(self._key(key))
        return None if data is None else unpack(data, self._kind)

    def size(self, txn: Transaction, *key: int) -> int:
        """Return the length of a row in bytes, or 0 if there is none. It is not read."""
        return len(txn.get(self._key(key), b""))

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
        """Yield keys and rows in key order, from the key `start` on."""
        return ((key, unpack(cursor.value(), self._kind)) for key, cursor in self._walk(txn, start))

    def keys(self, txn: Transaction, *prefix: int) -> Iterator[tuple[int, ...]]:
        """Yield the keys that start with `prefix`."""
        return takewhile(lambda key: key[: len(prefix)] == prefix, (key for key, _ in self._walk(txn, prefix)))

    def _walk(self, txn: Transaction, start: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], lmdb.Cursor]]:
        cursor = txn.cursor()
        found = cursor.set_range(self._key(start))
        while found and (key := bytes(cursor.key())).startswith(self._prefix):
            numbers = key[len(self._prefix) :]
            if len(numbers) % 8:
                raise BadMessageError(f"malformed key in table {self.name}")
            yield struct.unpack(f">{len(numbers) // 8}Q", numbers), cursor
            found = cursor.next()

    def by_id(self, txn: Transaction) -> dict[int, Value]:
        """Return the whole of a table whose key is one integer."""
        return {key[0]: value for key, value in self.items(txn)}


def _allocate(lock: Path) -> None:
    """Allocate the lock file. LMDB would map a sparse one, and on a full disk writing to that is a SIGBUS."""
    if not (lock.exists() and lock.stat().st_size):  # closing one that is in use would drop this process's locks
        with lock.open("ab") as file:
            allocate(file, _LOCK_FILE_BYTES)


def _is_open_elsewhere(lock: Path) -> bool:
    """Return whether another process has the environment open, and so locks this file's first byte."""
    try:
        with lock.open("rb") as file:
            return has_record_lock(file)
    except FileNotFoundError:
        return False


def _growth_bytes() -> int:
    """Return the address space to reserve beyond a file's end. LMDB cannot grow a mapping under its readers."""
    if text := os.environ.get(_GROWTH_VARIABLE):
        with suppress(ValueError):
            if 0 < float(text) <= 1e6:
                return math.ceil(float(text) * 1024) << 20
        raise UsageError(f"{_GROWTH_VARIABLE}: {text!r} is not a number of gigabytes, above 0 and up to a million")
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return _GROWTH_BYTES if limit == resource.RLIM_INFINITY else min(_GROWTH_BYTES, limit // _GROWTH_SHARE >> 20 << 20)


def outgrown(path: Path) -> CovimapError:
    return CovimapError(
        f"{path}: this part of the map has grown by the {_growth_bytes() / 2**30:.3g} GB that were reserved for it; "
        f"nothing is lost, so start again, or set {_GROWTH_VARIABLE} higher"
    )


def _open(path: Path, *, writable: bool) -> lmdb.Environment:
    lock, data, growth = path / "lock.mdb", path / "data.mdb", _growth_bytes()
    locking = writable or os.access(lock if lock.exists() else path, os.W_OK)
    try:
        if writable:
            path.mkdir(exist_ok=True)
        if locking:
            _allocate(lock)
        elif _is_open_elsewhere(lock):  # a writer reuses the pages of a reader that it cannot see
            raise CovimapError(f"{lock}: reading a map that is in use needs the right to write this file")
        return lmdb.open(
            os.fsencode(path),
            map_size=(data.stat().st_size if data.exists() else 0) + growth,
            readonly=not writable,
            create=False,
            lock=locking,
            max_readers=_MAX_READERS,
            lib_version=_LMDB_FORMAT,
        )
    except (lmdb.Error, OSError) as error:
        cause = describe_system_error(error)
        if cause == os.strerror(errno.ENOMEM):
            cause = (
                f"it needs address space for its file and {growth / 2**30:.4g} GB of growth, "
                f"which `ulimit -v` or the kernel forbids; raise the limit, or set {_GROWTH_VARIABLE} lower"
            )
        raise CovimapError(f"{path}: cannot open this part of the map: {cause}") from None


class Store:
    """One LMDB environment. A commit is on disk when it returns."""

    def __init__(self, environment: lmdb.Environment) -> None:
        self._environment = environment

    def read(self) -> Transaction:
        """Return a consistent view, for a `with` block. Keep it short: pages cannot be reused while it lasts."""
        try:
            return self._begin_reading()
        except lmdb.ReadersFullError:  # a killed reader keeps its slot, and an idle writer frees none
            self.forget_dead_readers()
            return self._begin_reading()

    def _begin_reading(self) -> Transaction:
        try:
            return self._environment.begin(buffers=True)
        except lmdb.MapResizedError:  # a writer that started later has more room
            raise outgrown(Path(self._environment.path())) from None

    def write(self) -> Transaction:
        return self._environment.begin(write=True, buffers=True)

    def copy(self, txn: Transaction, folder: Path) -> None:
        """Write what `txn` sees into an empty folder, without the free pages. Nothing is synced."""
        self._environment.copy(os.fsencode(folder), compact=True, txn=txn)  # type: ignore[arg-type]

    def forget_dead_readers(self) -> None:
        self._environment.reader_check()

    def close(self) -> None:
        with _opened_lock:
            for key in [key for key, environment in _opened.items() if environment is self._environment]:
                del _opened[key]
        self._environment.close()


# LMDB's locks break if a process opens a path twice, so environments are shared, by their file.
# One stays open for as long as a store or a finished transaction refers to it.
_opened: WeakValueDictionary[tuple[int, int], lmdb.Environment] = WeakValueDictionary()
_opened_lock = threading.Lock()


def _identity(path: Path) -> tuple[int, int]:
    with explaining(f"{path}: cannot open this part of the map"):
        file = (path / "data.mdb").stat()
    return file.st_dev, file.st_ino


def open_writer(path: Path) -> Store:
    with _opened_lock:
        environment = _open(path, writable=True)
        _opened[_identity(path)] = environment
    # A writer that was killed at the end of a commit has it on disk, but readers are shown it only once the
    # write lock is taken again. Without this, the next one would load an older state than it then writes to.
    environment.begin(write=True).abort()
    return Store(environment)


def open_reader(path: Path) -> Store:
    identity = _identity(path)
    with _opened_lock:
        environment = _opened.get(identity)
        if environment is None:
            environment = _opened[identity] = _open(path.resolve(), writable=False)
        return Store(environment)


@contextmanager
def reading(path: Path) -> Iterator[Transaction]:
    store = open_reader(path)
    with store.read() as txn:
        yield txn


@contextmanager
def reading_at_one_instant(stores: Mapping[str, Store]) -> Iterator[dict[str, Transaction]]:
    """Yield views that were all current at the same moment: what killing every writer then would have left."""

    def is_current(store: Store, txn: Transaction) -> bool:
        with store.read() as again:
            return bool(again.id() == txn.id())

    while True:  # a try takes microseconds, and a commit milliseconds
        with ExitStack() as stack:
            views = {name: stack.enter_context(store.read()) for name, store in stores.items()}
            if all(is_current(stores[name], txn) for name, txn in views.items()):
                yield views
                return
