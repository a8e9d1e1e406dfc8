"""The re-matching process at the end of `run`."""

from covimap.nodes.rematching.session import RematchingSession
from covimap.nodes.sfm.matching.rematching.options import Effort
from covimap.protocol.folder import MapFolder


def main(folder: MapFolder, effort: Effort) -> None:
    RematchingSession(folder, effort).run()
