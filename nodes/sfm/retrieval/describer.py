"""The interface of a global descriptor."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from covimap.nodes.sfm.common import plugins
from covimap.nodes.sfm.retrieval.options import DESCRIPTORS, RetrievalOptions


class Images(Protocol):
    """Access to the map's images, from any thread. A removed or unusable one has no descriptors and no pixels."""

    def descriptors(self, image: int) -> np.ndarray:
        """Return the local descriptors (n, d)."""

    def pixels(self, image: int, longer_side: int) -> np.ndarray | None:
        """Return upright RGB (h, w, 3) uint8, reduced towards `longer_side`."""

    def vector(self, image: int) -> np.ndarray | None:
        """Return the global descriptor that was last saved."""


class Describer(Protocol):
    name: str  # changes whenever stored vectors would no longer compare with new ones
    learns: bool = False  # whether to call `learn` again as the map grows

    def learn(self, images: Images, ids: Sequence[int]) -> np.ndarray:
        """Return the visual words (k, d) that `describe` needs, learned from these images. A network needs none."""
        return np.zeros((0, 0), np.float32)

    def describe(self, images: Images, image: int, words: np.ndarray) -> np.ndarray | None:
        """Return the global descriptor, a unit vector (d,) float32, or None if the image has no content to describe."""


def create_describer(options: RetrievalOptions) -> Describer:
    return plugins.load(DESCRIPTORS, options.descriptor).create(options)
