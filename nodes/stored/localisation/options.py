"""Options of locating a photo."""

from covimap.nodes.sfm.common.options import Count, Options
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.mapping.options import RegistrationOptions
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.retrieval.options import RetrievalOptions


class LocateOptions(Options, frozen=True):
    extraction: ExtractionOptions = ExtractionOptions()
    retrieval: RetrievalOptions = RetrievalOptions()
    pairs: PairOptions = PairOptions()
    registration: RegistrationOptions = RegistrationOptions()
    max_neighbours: Count = 16  # to match with
    enough_partners: Count = 6  # that match, to stop early
    min_inliers: Count = 30  # stricter than in mapping, where later images can still expose a wrong pose
