"""Judge a stored map, unless its verdict is cached. The numerical libraries are imported only if it is not."""

from collections.abc import Callable

from covimap.nodes.stored import verdicts
from covimap.nodes.stored.evidence import digest_of_evidence
from covimap.nodes.stored.failures import VERDICT, survive
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.rest import is_at_rest
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Judgement
from covimap.protocol.system import return_freed_memory

_AT_ONCE_KEYFRAMES = 300  # which are judged in about a second


def judge(folder: MapFolder) -> list[Judgement]:
    """Return the judgement of every model as it is now, largest first, and cache it. This needs no lock."""
    with StoredMap.open(folder) as stored:
        if verdicts.is_judged(stored) and (cached := verdicts.stored_judgements(stored)):
            return cached
        if not stored.models:
            return []
    state, judgements, digests = _judge_changed(folder, cached=True)
    verdicts.keep(folder, state, judgements, digests)
    return judgements


def judge_afresh(folder: MapFolder) -> tuple[verdicts.MapState, list[Judgement]]:
    """Judge every model without the cache, and return the state of the map that was judged too."""
    return _judge_changed(folder, cached=False)[:2]


def _judge_changed(folder: MapFolder, *, cached: bool) -> tuple[verdicts.MapState, list[Judgement], dict[int, bytes]]:
    """Judge the models whose evidence has changed. Return the map's state, and each model's judgement and digest.

    A failure becomes a judgement without a digest, so it is repeated only once the map changes.
    """
    from covimap.nodes.sfm.diagnostics.verdict import judge_model
    from covimap.nodes.stored.submaps import read_submaps

    def failed(models: list[int], error: Exception) -> list[Judgement]:
        quality = verdicts.unjudged(f"judging it failed: {survive(folder, VERDICT, error)}")
        return [Judgement(model, quality, [], [], []) for model in models]

    with StoredMap.open(folder) as stored:
        state = verdicts.state_of(stored)
        try:
            digests = {model: digest_of_evidence(stored, model) for model in stored.members}
            found = verdicts.still_valid(stored, digests) if cached else {}
            submaps = list(read_submaps(stored, [model for model in digests if model not in found]))
        except Exception as error:
            return state, failed(stored.order, error), {}
    del stored  # with the rows that it has decoded
    return_freed_memory()
    order = list(digests)
    for submap in submaps:
        try:
            found[submap.model] = judge_model(submap)
        except Exception as error:
            (found[submap.model],) = failed([submap.model], error)
            del digests[submap.model]
    return state, [found[model] for model in order], digests


def refresh(folder: MapFolder, say: Callable[[str], None] = lambda _: None) -> None:
    """Judge the map if it has changed, but leave a busy or a large one to its running service."""
    with StoredMap.open(folder) as stored:
        large = sum(model.keyframes for model in stored.models.values()) > _AT_ONCE_KEYFRAMES
        if (stored.running and large) or not is_at_rest(stored) or verdicts.is_judged(stored):
            return
    if large:
        say("judging the map; the verdict is kept until the map changes")
    judge(folder)
