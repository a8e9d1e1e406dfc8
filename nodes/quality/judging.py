"""Judge a stored map, unless that has been done. The numerical libraries are imported only if it has not."""

from collections.abc import Callable

from covimap.protocol import verdicts
from covimap.protocol.folder import MapFolder
from covimap.protocol.quality import Judgement
from covimap.protocol.status import read_status

_AT_ONCE_KEYFRAMES = 300  # which are judged in about a second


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
    from covimap.nodes.quality.reading import read_evidence
    from covimap.nodes.quality.verdict import judge_model

    with verdicts.viewing(folder, "extraction", "matching") as views:
        state, models = verdicts.state_of(views), list(read_evidence(folder, views))
    return state, [judge_model(evidence) for evidence in models]


def refresh(folder: MapFolder, say: Callable[[str], None] = lambda _: None) -> None:
    """Judge the map if it has changed, but leave a busy or a large one to its running service."""
    status = read_status(folder, cameras=False)
    large = status.keyframes > _AT_ONCE_KEYFRAMES
    if (status.running and (large or status.backlog["mapping"] > 0)) or verdicts.is_judged(folder):
        return
    if large:
        say("judging the map; the verdict is kept until the map changes")
    judge(folder)
