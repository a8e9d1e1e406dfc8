"""Options of feature extraction."""

from typing import Annotated

import msgspec

from covimap.nodes.sfm.common import plugins
from covimap.nodes.sfm.common.options import Options, Positive, Workers

EXTRACTORS = "covimap.nodes.sfm.features.extractors"


class ExtractionOptions(Options, frozen=True):
    workers: Workers = 0  # 0: by the number of cores
    extractor: str = "sift"
    max_features: Annotated[int, msgspec.Meta(ge=100, le=50_000)] = 4096
    megapixels: Annotated[float, msgspec.Meta(ge=0.05, le=200)] = 2.4  # images are resampled to about this size
    frame_features: Annotated[int, msgspec.Meta(ge=100, le=50_000)] = 1500  # the same two for frames of streams
    frame_megapixels: Annotated[float, msgspec.Meta(ge=0.05, le=200)] = 0.7
    max_enlargement: Annotated[float, msgspec.Meta(ge=1, le=4)] = 2.0
    min_contrast: Positive = 0.003  # of the image's range of brightness
    lease_s: Positive = 300.0

    def __post_init__(self) -> None:
        plugins.check_name(EXTRACTORS, self.extractor)
