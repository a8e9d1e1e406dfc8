"""The pairs by which a region of a model may be judged and solved again.

A pair between images that the map holds far apart is a loop or duplicate structure. Only the path between its ends
tells which, and a region may not hold that path, so such pairs are left to the other repairs.
"""

from functools import cache

import numpy as np

from covimap.nodes.sfm.diagnostics.diagnostics import Diagnostics
from covimap.nodes.sfm.diagnostics.pairs import ImagePairs

_MIN_SHARED = 5  # a third of what an image registers with, which its neighbours share among them
_ROUGHLY = 0.5  # of a picture's side


class LocalPairs:
    """Two matched images are near each other if they share points, or both do so with one keyframe."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self._diagnostics, self._scene = diagnostics, diagnostics.scene
        self._in_view = cache(self._find_in_view)

    def edges(self, image: int) -> list[tuple[int, int]]:
        """Return the image's near neighbours, each with its inlier count."""
        return [
            (other, count)
            for other, count in self._scene.edges(image)
            if not self._in_view(image).isdisjoint(self._in_view(other)) or self._were_parted(image, other)
        ]

    def of(self, images: np.ndarray) -> ImagePairs:
        """Return the near pairs that any of the images has, the later image first."""
        return sorted({(max(i, j), min(i, j)) for i in images.tolist() for j, _ in self.edges(i)})

    def _find_in_view(self, image: int) -> set[int]:
        """Only points of three views count: two images of like houses along a street make points that fit both."""
        others, shared = self._scene.covisible(image, min_length=3)
        return {image, *others[shared >= _MIN_SHARED].tolist()}

    def _were_parted(self, first: int, second: int) -> bool:
        """Return whether a split at duplicate structure may have parted these true neighbours.

        Both then have withheld pairs. A false pair that is not withheld yet has points nowhere near its matches.
        """
        scene, model = self._scene, self._scene.model_of(first)
        if not all(model in map(scene.model_of, scene.withheld.get(image, ())) for image in (first, second)):
            return False
        side = scene.arrays.size[scene.arrays.camera[[first, second]]].max()
        return not self._diagnostics.residuals([(first, second)]).mostly_miss(_ROUGHLY * side)[0]
