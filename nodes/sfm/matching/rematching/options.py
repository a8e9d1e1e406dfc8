"""Options of the second try."""

from covimap.nodes.sfm.common.options import Options
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.matching.options import PairOptions


class RematchingOptions(Options, frozen=True):
    enabled: bool = True
    learned: bool = False  # also with networks, whose weights are fetched


class Effort(Options, frozen=True):
    """What a second try needs of a launch file."""

    learned: bool = False
    extraction: ExtractionOptions = ExtractionOptions()
    pairs: PairOptions = PairOptions()
    threads: int = 1
