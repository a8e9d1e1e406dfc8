"""Options of retrieval."""

from typing import Annotated

import msgspec

from covimap.nodes.sfm.common import plugins
from covimap.nodes.sfm.common.options import Count, CountOrZero, Device, Seeded

DESCRIPTORS = "covimap.nodes.sfm.retrieval.descriptors"


class RetrievalOptions(Seeded, frozen=True):
    descriptor: str = "vlad"
    weights: str = ""  # the file or folder of a learned descriptor
    device: Device = "auto"
    words: Annotated[int, msgspec.Meta(ge=2, le=1024)] = 64
    neighbours: Count = 100
    reranked: CountOrZero = 500  # of VLAD's nearest images, those that are compared feature by feature
    relearn_growth: Annotated[float, msgspec.Meta(gt=1)] = 2.0
    exact_up_to_images: Count = 1000

    def __post_init__(self) -> None:
        plugins.check_name(DESCRIPTORS, self.descriptor)
