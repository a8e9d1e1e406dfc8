"""Judge a stored map, unless that has been done. The numerical libraries are imported only if it has not."""

import logging
from collections.abc import Callable, Iterable

import lmdb

from covimap.protocol import verdicts
from covimap.protocol.errors import CovimapError, describe_fault
from covimap.protocol.failures import SURVIVED, note_failure
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Finding, Judgement, ModelQuality
from covimap.protocol.status import model_order, read_status
from covimap.protocol.tables import MAPPER, FailedStep, MapperState

_AT_ONCE_KEYFRAMES = 300  # which are judged in about a second

log = logging.getLogger(__name__)


def judge(folder: MapFolder) -> list[Judgement]:
    """Every model of the map as it is now, largest first. Needs no lock, and keeps the result for the next to ask."""
    if verdicts.is_judged(folder) and (kept := verdicts.stored_judgements(folder)):
        return kept
    if not read_status(folder, cameras=False).models:
        return []
    state, judgements = judge_afresh(folder)
    verdicts.keep(folder, state, judgements)
    return judgements


def judge_afresh(folder: MapFolder) -> tuple[verdicts.MapState, list[Judgement]]:
    from covimap.nodes.sfm.diagnostics.verdict import judge_model
    from covimap.nodes.stored.submaps import read_submaps

    judgements: dict[int, Judgement] = {}

    def give_up(models: Iterable[int], error: Exception) -> None:
        """A verdict that fails is kept like any other, so it is not tried again until the map changes."""
        if isinstance(error, CovimapError | lmdb.Error):  # the store is damaged, which the user has to hear
            raise error
        note_failure(folder, "quality", FailedStep("verdict", cause := describe_fault(error)))
        log.warning("the verdict %s: %s", SURVIVED, cause)
        quality = ModelQuality("doubtful", [Finding("not_judged", f"judging it failed: {cause}", [])], None, [])
        judgements.update({model: Judgement(model, quality, [], [], []) for model in models})

    with verdicts.viewing(folder, "extraction", "matching") as views:
        state, order = verdicts.state_of(views), model_order(MAPPER.get(views["mapping"]) or MapperState())
        try:
            models = list(read_submaps(folder, views))
        except Exception as error:
            models = []
            give_up(order, error)
    for evidence in models:
        try:
            judgements[evidence.model] = judge_model(evidence)
        except Exception as error:
            give_up([evidence.model], error)
    return state, list(judgements.values())


def refresh(folder: MapFolder, say: Callable[[str], None] = lambda _: None) -> None:
    """Judge the map if it has changed, but leave a busy or a large one to its running service."""
    status = read_status(folder, cameras=False)
    large = status.keyframes > _AT_ONCE_KEYFRAMES
    if (status.running and (large or status.backlog["mapping"] > 0)) or verdicts.is_judged(folder):
        return
    if large:
        say("judging the map; the verdict is kept until the map changes")
    judge(folder)
