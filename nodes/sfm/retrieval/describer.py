"""The interface of a global descriptor."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from covimap.nodes.sfm.common import plugins
from covimap.nodes.sfm.retrieval.options import DESCRIPTORS, RetrievalOptions


class Images(Protocol):
    """The map's images. A removed or unusable one has no descriptors and no pixels. Any thread may ask."""

    def descriptors(self, image: int) -> np.ndarray:
        """Local descriptors (n, d)."""

    def pixels(self, image: int, longer_side: int) -> np.ndarray | None:
        """Upright RGB (h, w, 3) uint8, reduced towards `longer_side`."""

    def vector(self, image: int) -> np.ndarray | None:
        """The global descriptor that was last saved."""


class Describer(Protocol):
    name: str  # changes whenever stored vectors would no longer compare with new ones
    learns: bool  # whether to call `learn` again as the map grows

    def learn(self, images: Images, ids: Sequence[int]) -> np.ndarray:
        """Whatever `describe` needs to know of this map."""

    def describe(self, images: Images, image: int, words: np.ndarray) -> np.ndarray | None:
        """A unit vector (d,) float32, or None if the image offers nothing."""


def create_describer(options: RetrievalOptions) -> Describer:
    return plugins.load(DESCRIPTORS, options.descriptor).create(options)
