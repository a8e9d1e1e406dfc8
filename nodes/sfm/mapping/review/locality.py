"""The pairs that a review may go by.

A pair between images that the map holds far apart is a loop, or two things that look alike. Only the way between its
ends tells which, and a region may not hold that way, so such pairs are left to the reconciler.
"""

from functools import cache
from heapq import heappop, heappush

import numpy as np

from covimap.nodes.sfm.mapping.loops.detection import transfer_errors
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_MIN_SHARED = 5  # a third of what an image registers with, which its neighbours share among them
_ROUGHLY = 0.5  # of a picture's side


class Locality:
    """Of the scene as it stands. Two matched images are near if they share points, or do so with one keyframe."""

    def __init__(self, scene: Reconstruction) -> None:
        self._scene = scene
        self._in_view = cache(self._find_in_view)

    def _find_in_view(self, image: int) -> set[int]:
        """Only points of three views count: two images of twins along a street make points that fit both."""
        others, shared = self._scene.covisible(image, min_length=3)
        return {image, *others[shared >= _MIN_SHARED].tolist()}

    def neighbours(self, image: int) -> list[int]:
        scene, in_view = self._scene, self._in_view(image)
        same_model = (other for other in scene.pairs[image] if scene.model_of(other) == scene.model_of(image))
        return [
            other
            for other in same_model
            if other in in_view
            or not in_view.isdisjoint(self._in_view(other))
            or (self._knows_its_twins(image) and self._knows_its_twins(other) and self._roughly_fits(image, other))
        ]

    def _knows_its_twins(self, image: int) -> bool:
        """Then its false pairs with what it faces are withheld, and a cut may have parted it from true neighbours."""
        scene = self._scene
        return any(scene.model_of(other) == scene.model_of(image) for other in scene.withheld.get(image, ()))

    def _roughly_fits(self, first: int, second: int) -> bool:
        """Twins that stand apart need not all be known yet. Their points fall nowhere near their matches."""
        scene, (f, g) = self._scene, self._scene.matches(first, second)
        errors = np.concatenate([transfer_errors(scene, f, g), transfer_errors(scene, g, f)])
        side = scene.arrays.size[scene.arrays.camera[[first, second]]].max()
        return not len(errors) or bool(np.median(errors) < _ROUGHLY * side)

    def pairs(self, images: np.ndarray) -> list[tuple[int, int]]:
        """Those that any of the images has, the later image first."""
        return sorted({(max(i, j), min(i, j)) for i in images.tolist() for j in self.neighbours(i)})

    def region(self, image: int, size: int) -> np.ndarray:
        """So many images round this one, sorted: those at the least distance, to which a weak pair adds more."""
        region, queue = set[int](), [(0.0, image)]
        while queue and len(region) < size:
            distance, nearest = heappop(queue)
            if nearest not in region:
                region.add(nearest)
                for other in set(self.neighbours(nearest)) - region:
                    heappush(queue, (distance + 1 / np.sqrt(self._scene.inlier_count(nearest, other)), other))
        return ids(sorted(region))
