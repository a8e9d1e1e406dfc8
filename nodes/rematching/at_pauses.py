"""The re-matching process of `launch`: it works whenever the map has come to rest."""

from covimap.nodes.rematching.session import RematchingSession
from covimap.nodes.sfm.matching.rematching.options import Effort
from covimap.nodes.stored.rest import watch
from covimap.protocol.folder import MapFolder


def main(folder: MapFolder, effort: Effort) -> None:
    session, done = RematchingSession(folder, effort), None
    for sample in watch(folder):  # a new verdict makes a new sample too, since it names the weak pairs
        if sample.paused and sample != done:
            done = sample if session.run() else None
