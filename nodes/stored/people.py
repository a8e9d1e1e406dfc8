"""Read who sent what, and invite contributors. Each function takes a transaction of ingest's store."""

import time

from covimap.protocol import tables
from covimap.protocol.names import digest_key, name_key, text_digest
from covimap.protocol.people import Contributor, Upload, token_digest
from covimap.protocol.store import Transaction

VIDEO = "video-"  # begins the id of a stream


def contributor_named(txn: Transaction, name: str) -> int | None:
    people = tables.CONTRIBUTORS.by_id(txn).items()
    return next((number for number, person in people if person.name.casefold() == name.casefold()), None)


def contributor_with(txn: Transaction, token: str) -> int | None:
    return tables.BY_TOKEN.get(txn, *digest_key(token_digest(token)))


def name_of(txn: Transaction, contributor: int) -> str | None:
    return person.name if (person := tables.CONTRIBUTORS.get(txn, contributor)) else None


def set_token(txn: Transaction, name: str, digest: str) -> None:
    """Invite a contributor, replace their token, or with an empty digest revoke it."""
    number = contributor_named(txn, name) or len(list(tables.CONTRIBUTORS.keys(txn))) + 1
    person = tables.CONTRIBUTORS.get(txn, number) or Contributor(name, "", time.time())
    if person.token:
        tables.BY_TOKEN.delete(txn, *digest_key(person.token))
    if digest:
        tables.BY_TOKEN.put(txn, *digest_key(digest), value=number)
    person.token = digest
    tables.CONTRIBUTORS.put(txn, number, value=person)


def digest_of(item: tables.Photo | tables.Stream) -> str:
    return item.digest if isinstance(item, tables.Photo) else text_digest(item.key)


def upload_of(txn: Transaction, item: tables.Photo | tables.Stream) -> Upload | None:
    return tables.UPLOADS.get(txn, *digest_key(digest_of(item)))


def ids_sent_by(txn: Transaction, contributor: int) -> list[int | str]:
    """Return the ids of the photos and videos in the map that this contributor was the first to send."""
    found = (tables.BY_CONTENT.get(txn, *key[1:]) for key in tables.SENT.keys(txn, contributor))
    return [number if number >= 0 else f"{VIDEO}{-number}" for number in found if number is not None]


def usage_of(txn: Transaction, contributor: int) -> tuple[int, int]:
    """Return the files and the bytes that a contributor has in the map or waiting."""
    sizes = [tables.SENT.get(txn, *key) or 0 for key in tables.SENT.keys(txn, contributor)]
    sizes += [tables.HELD.get(txn, *key) or 0 for key in tables.HELD.keys(txn, contributor)]
    return len(sizes), sum(sizes)


def current_id(txn: Transaction, id: int | str) -> int | str:
    """Return what a file is known by now. Approval and a new mask each give it another id."""
    while (later := tables.SUCCESSORS.get(txn, *name_key(str(id)))) is not None:
        id = later
    return id
