"""Fetch the weights that a launch needs, with a progress bar, before any work starts."""

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn

from covimap.launch.schema import Launch
from covimap.nodes.sfm.common import weights


def fetch_weights(launch: Launch) -> None:
    if (launch.second_try.enabled and launch.second_try.learned) or launch.extraction.extractor == "xfeat":
        for wanted in (weights.XFEAT, weights.LIGHTERGLUE):
            _fetch(wanted)


def _fetch(wanted: weights.Weights) -> None:
    """Fetch weights. The progress bar appears with the first bytes, so that a refusal is one line."""
    bar = Progress(
        TextColumn("fetching {task.description}"), BarColumn(20), DownloadColumn(), console=Console(stderr=True)
    )
    row = bar.add_task(wanted.name, total=wanted.size)

    def show(received: int) -> None:
        bar.start()
        bar.update(row, completed=received)

    try:
        weights.find(wanted, show)
    finally:
        if bar.live.is_started:
            bar.stop()
