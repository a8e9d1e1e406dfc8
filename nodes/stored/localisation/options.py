"""Options of locating a photo."""

from msgspec.structs import replace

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

    def for_frames(self) -> "LocateOptions":
        """Return the options for a video's frames, which have fewer features, and are matched with fewer images."""
        limits = self.extraction
        extraction = replace(limits, max_features=limits.frame_features, megapixels=limits.frame_megapixels)
        return replace(self, extraction=extraction, max_neighbours=5, enough_partners=3)
