"""Cache a map's last verdict in a file beside its tables. Anyone may write or delete that file."""

import os
import zlib
from contextlib import suppress
from pathlib import Path

import msgspec

from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.codec import pack
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Finding, Judgement, ModelQuality

_METHOD = 8  # rises whenever the same map would be judged otherwise
_NOT_JUDGED = "it has not been judged yet; run `covimap status` once the map is at rest"


class MapState(msgspec.Struct, frozen=True):
    """Identifies a state of the map. It differs for any two that could be judged differently."""

    method: int
    commit: int  # of the mapper
    checksum: int  # a backup numbers its commits afresh
    removed: int


class _Kept(msgspec.Struct):
    """The cache's contents. `judgements` stays packed, so that `status` does not decode every image.

    `digests` identify the evidence that each model was judged on.
    """

    state: MapState
    quality: dict[int, ModelQuality]
    judgements: msgspec.Raw
    digests: dict[int, bytes] = {}


_unwritten: dict[Path, _Kept] = {}  # of the last map that this process judged and could not write to


def state_of(stored: StoredMap) -> MapState:
    checksum = zlib.crc32(pack([stored.progress("mapping"), stored.mapper_state]))
    return MapState(_METHOD, stored.mapping.id(), checksum, stored.counter("ingest", "removed"))


def keep(
    folder: MapFolder, state: MapState, judgements: list[Judgement], digests: dict[int, bytes] | None = None
) -> None:
    """Cache a verdict atomically. If the map cannot be written, only this process remembers it."""
    quality = {judgement.model: judgement.quality for judgement in judgements}
    kept = _Kept(state, quality, msgspec.Raw(msgspec.msgpack.encode(judgements)), digests or {})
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


def _read(stored: StoredMap) -> tuple[_Kept | None, bool]:
    """Return the cached verdict, and whether it is up to date. One from before a removal is void."""
    now, kept = state_of(stored), _unwritten.get(stored.folder.path)
    if kept is None or kept.state != now:
        with suppress(OSError, ValueError, msgspec.DecodeError):
            kept = msgspec.msgpack.decode(stored.folder.verdict.read_bytes(), type=_Kept)
    if kept is None or (kept.state.method, kept.state.removed) != (now.method, now.removed):
        return None, False
    return kept, kept.state == now


def is_judged(stored: StoredMap) -> bool:
    """Return whether the cached verdict is of the map as it is now."""
    return _read(stored)[1]


def unjudged(message: str, *, stale: bool = False) -> ModelQuality:
    """Return the quality of a model that has no verdict. It is `doubtful`, and the message says why."""
    return ModelQuality("doubtful", [Finding("not_judged", message, [])], None, [], stale)


def stored_quality(stored: StoredMap) -> list[ModelQuality]:
    """Return the cached quality of each model, largest first."""
    kept, fresh = _read(stored)
    known = kept.quality if kept else {}
    return [
        msgspec.structs.replace(known[model], stale=not fresh) if model in known else unjudged(_NOT_JUDGED, stale=True)
        for model in stored.order
    ]


def stored_judgements(stored: StoredMap) -> list[Judgement]:
    """Return the cached judgements, largest model first. They may be `stale`, or there may be none."""
    kept, fresh = _read(stored)
    judgements = _decoded(kept)
    for judgement in judgements:
        judgement.quality.stale = not fresh
    return judgements


def still_valid(stored: StoredMap, digests: dict[int, bytes]) -> dict[int, Judgement]:
    """Return the cached judgements of the models whose evidence had these digests, by model."""
    kept, _ = _read(stored)
    same = {model for model, _ in kept.digests.items() & digests.items()} if kept else set()
    return {judgement.model: judgement for judgement in _decoded(kept if same else None) if judgement.model in same}


def _decoded(kept: _Kept | None) -> list[Judgement]:
    try:
        return msgspec.msgpack.decode(kept.judgements, type=list[Judgement]) if kept else []
    except (ValueError, msgspec.DecodeError):
        return []
