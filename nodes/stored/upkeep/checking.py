"""Verify a map, whether or not a service is running: its files, its rows, and what must hold between them."""

import hashlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import lmdb
import lmdb.verify

from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.upkeep.ledger_rules import ledger_problems
from covimap.nodes.stored.upkeep.model_rules import reconstruction_problems
from covimap.protocol import tables
from covimap.protocol.errors import BadMessageError, CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.plurals import agreeing
from covimap.protocol.store import Store, Table, Transaction, open_reader

_MAX_PROBLEMS = 50  # of each part
_TRIES = 3


def check_map(folder: MapFolder) -> list[str]:
    """Return a line for each problem of a map. A state that a kill could have left is sound."""
    stores, problems = {}, []
    for node in tables.PIPELINE:
        try:
            stores[node] = open_sound_store(folder.store(node))
        except CovimapError as error:
            problems.append(str(error))
    if problems:
        return problems
    with folder.keeping_files():
        with StoredMap.open(folder) as stored:
            if problems := [line for node in stores for line in _row_problems(folder.store(node), stored.txn(node))]:
                return problems
            problems, photos = _rule_problems(stored), list(stored.photos.values())
        return problems + list(islice(original_problems(folder, photos), _MAX_PROBLEMS))


def open_sound_store(path: Path) -> Store:
    """Open a store after verifying every page, since LMDB crashes on a damaged file."""
    store = open_reader(path)
    for _ in range(_TRIES):  # a commit may fall between the reading of the file's length and of its root
        try:
            with store.read():  # keeps a running writer from reusing the pages
                flaws = lmdb.verify.verify(str(path))
        except Exception as error:
            flaws = [str(error)]
        if not flaws:
            return store
    raise CovimapError(f"{path / 'data.mdb'}: the file is damaged or truncated: {flaws[0]}")


def _row_problems(path: Path, txn: Transaction) -> Iterator[str]:
    unread = txn.stat()["entries"]
    for table in (value for value in vars(tables).values() if isinstance(value, Table)):
        try:
            unread -= sum(1 for _ in table.items(txn))
        except (BadMessageError, lmdb.Error) as error:
            yield f"{path}: table {table.name} has a row that cannot be read: {error}"
            return
    if unread:
        yield f"{path}: {unread} {agreeing(unread, 'row belongs', 'rows belong')} to no table"


def _rule_problems(stored: StoredMap) -> list[str]:
    problems, folder = [], stored.folder
    for rules in (ledger_problems, reconstruction_problems):
        try:
            for problem in islice(rules(stored), _MAX_PROBLEMS):
                problems.append(f"{folder.path}: {problem}")
        except (LookupError, ValueError, TypeError) as error:
            problems.append(f"{folder.path}: a row has a form that covimap never writes: {error}")
    return problems


def original_problems(folder: MapFolder, photos: list[tables.Photo]) -> Iterator[str]:
    """Yield a line for each lost or damaged original. A photo is checked by hash, a frame by its JPEG markers."""
    for photo in photos:
        path = folder.original(photo.digest)
        try:
            data = path.read_bytes()
        except OSError as error:
            yield f"{path}: cannot read the stored {photo.name}: {error.strerror}"
            continue
        if photo.frame is None:
            intact = hashlib.sha256(data).hexdigest() == photo.digest
        else:
            intact = data.startswith(b"\xff\xd8") and data.endswith(b"\xff\xd9")
        if not intact:
            yield f"{path}: the stored {photo.name} is damaged"
