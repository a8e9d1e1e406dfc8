"""The last judgement of a map, kept in a file beside its tables. It is only a cache: anyone may write or delete it."""

import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from covimap.protocol.codec import pack
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Finding, Judgement, ModelQuality
from covimap.protocol.store import Transaction, open_reader, reading_at_one_instant
from covimap.protocol.tables import MAPPER, read_progress

_METHOD = 3  # rises whenever the same map would be judged otherwise
_NOT_JUDGED = "it has not been judged yet; run `covimap status` once the map is at rest"


class MapState(msgspec.Struct, frozen=True):
    """Differs for any two states of a map that could be judged differently."""

    method: int
    commit: int  # of the mapper
    checksum: int  # a backup numbers its commits afresh
    removed: int


class _Kept(msgspec.Struct):
    """`judgements` is left packed, so that `status` does not pay for every image."""

    state: MapState
    quality: dict[int, ModelQuality]
    judgements: msgspec.Raw


_unwritten: dict[Path, _Kept] = {}  # of the last map that this process judged and could not write to


@contextmanager
def viewing(folder: MapFolder, *nodes: str) -> Iterator[dict[str, Transaction]]:
    """The stores of ingest, the mapper and these nodes, at one instant."""
    stores = {node: open_reader(folder.store(node)) for node in ("ingest", "mapping", *nodes)}
    with reading_at_one_instant(stores) as views:
        yield views


def state_of(views: Mapping[str, Transaction]) -> MapState:
    ingest, mapping = views["ingest"], views["mapping"]
    checksum = zlib.crc32(pack([read_progress(mapping), MAPPER.get(mapping)]))
    return MapState(_METHOD, mapping.id(), checksum, read_progress(ingest).counters.get("removed", 0))


def keep(folder: MapFolder, state: MapState, judgements: list[Judgement]) -> None:
    """The file appears whole or not at all. If the map cannot be written, only this process remembers."""
    quality = {judgement.model: judgement.quality for judgement in judgements}
    kept = _Kept(state, quality, msgspec.Raw(msgspec.msgpack.encode(judgements)))
    partial = folder.verdict.with_name(f".verdict-{os.urandom(6).hex()}")
    _unwritten.clear()
    try:
        for left in folder.path.glob(".verdict-*"):  # by a killed writer; a living one falls back on its memory
            left.unlink(missing_ok=True)
        partial.write_bytes(msgspec.msgpack.encode(kept))
        partial.replace(folder.verdict)
    except OSError:
        _unwritten[folder.path] = kept
        with suppress(OSError):
            partial.unlink()


def _read(folder: MapFolder) -> tuple[_Kept | None, bool]:
    """And whether it is of the map as it is now. One from before a removal is void, since it may name what is gone."""
    with viewing(folder) as views:
        now = state_of(views)
    kept = _unwritten.get(folder.path)
    if kept is None or kept.state != now:
        with suppress(OSError, ValueError, msgspec.DecodeError):
            kept = msgspec.msgpack.decode(folder.verdict.read_bytes(), type=_Kept)
    if kept is None or (kept.state.method, kept.state.removed) != (now.method, now.removed):
        return None, False
    return kept, kept.state == now


def is_judged(folder: MapFolder) -> bool:
    """Whether the kept judgement is of the map as it is now."""
    return _read(folder)[1]


def stored_quality(folder: MapFolder, models: list[int]) -> list[ModelQuality]:
    """Of each of these models of the mapper. One that was never judged is `doubtful`, and says so."""
    kept, fresh = _read(folder) if models else (None, False)
    known, unknown = (
        kept.quality if kept else {},
        ModelQuality("doubtful", [Finding("not_judged", _NOT_JUDGED, [])], None, [], True),
    )
    return [msgspec.structs.replace(known[model], stale=not fresh) if model in known else unknown for model in models]


def stored_judgements(folder: MapFolder) -> list[Judgement]:
    """As last judged, largest model first. Nothing is computed, so they may be `stale`, or none."""
    kept, fresh = _read(folder)
    try:
        judgements = msgspec.msgpack.decode(kept.judgements, type=list[Judgement]) if kept else []
    except (ValueError, msgspec.DecodeError):
        return []
    for judgement in judgements:
        judgement.quality.stale = not fresh
    return judgements
