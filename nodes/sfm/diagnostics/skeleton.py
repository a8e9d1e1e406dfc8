"""Thin a large and densely seen model, since the memory of its covariance may grow with the square of its images."""

import numpy as np
from scipy.sparse import csr_array

from covimap.nodes.sfm.geometry.adjustment.problem import TrackObservations

_STRIDE = 4  # one point in so many is counted
_STRONG_POINTS = 50  # that two images share: enough to start a model
_KEPT_NEIGHBOURS = 8  # about what a keyframe of a path has, so a path is hardly thinned


def skeleton(seen: TrackObservations, wanted: np.ndarray, size: int) -> np.ndarray:
    """Thin the `wanted` (n,) bool images towards `size`, and return the rest (n,) bool.

    An image goes only if it and each of its strong neighbours keep several, and those hang together without it. So weak
    images and bottlenecks all stay.
    """
    if wanted.sum() <= size:
        return wanted
    strong, kept = _strong_neighbours(seen, wanted), set(np.flatnonzero(wanted).tolist())
    left = [others.copy() for others in strong]
    for image in sorted(kept, key=lambda image: image * 0.6180339887498949 % 1):  # evenly over the model
        supported = len(left[image]) >= _KEPT_NEIGHBOURS
        spare = supported and all(len(left[other]) > _KEPT_NEIGHBOURS for other in left[image])
        if spare and len(kept) > size and _are_connected(left[image], left):
            kept.remove(image)
            for other in strong[image]:
                left[other].remove(image)
    return np.isin(np.arange(len(wanted)), list(kept))


def _strong_neighbours(seen: TrackObservations, wanted: np.ndarray) -> list[set[int]]:
    shape = len(seen.start) - 1, len(wanted)
    views = csr_array((wanted[seen.image], seen.image, seen.start), shape)[::_STRIDE].astype(np.int32)
    strong = csr_array(views.T @ views >= _STRONG_POINTS / _STRIDE)
    return [set(row.tolist()) - {image} for image, row in enumerate(np.split(strong.indices, strong.indptr[1:-1]))]


def _are_connected(images: set[int], neighbours: list[set[int]]) -> bool:
    reached = [min(images)]
    for image in reached:
        reached += (neighbours[image] & images).difference(reached)
    return len(reached) == len(images)
