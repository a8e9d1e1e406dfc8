"""The process of the second try at the end of `run`."""

from covimap.nodes.second_try.options import Effort
from covimap.nodes.second_try.session import SecondTry
from covimap.protocol.folder import MapFolder


def main(folder: MapFolder, effort: Effort) -> None:
    SecondTry(folder, effort).run()
