"""The pose of a photo that is not in the map, from the points that its matched neighbours see."""

import numpy as np

from covimap.nodes.mapping.options import RegistrationOptions
from covimap.nodes.mapping.registration.cameras import own_lens
from covimap.nodes.mapping.registration.locate import Location, Sightings

_GOOD_SHARE = 0.6
_CLEARLY_MORE = 1.5


def resect(
    seen: Sightings, beside: np.ndarray, lens: np.ndarray, trusted: bool, options: RegistrationOptions
) -> Location | None:
    """`beside` (n,) bool marks the sightings of the best-matched neighbour. Only a `trusted` lens is held fixed.

    Where a facade has a twin, two poses are possible, and the one that agrees with that neighbour is taken.
    """
    location = _solve(seen, lens, trusted)
    agreeing = np.count_nonzero(beside[location.inliers])
    if agreeing < options.min_inlier_share * beside.sum() and beside.sum() >= options.min_inliers:
        columns = seen.features, seen.points, seen.xyz, seen.xy, seen.weight
        features, points, xyz, xy, weight = (column[beside] for column in columns)
        other = _solve(Sightings(features, points, xyz, xy, weight, seen.max_error_px), lens, trusted)
        if len(other.inliers) >= max(options.min_inliers, options.min_inlier_share * beside.sum()):
            return seen.judge(other.cam_from_world, other.lens)
    needed = max(options.min_inliers, options.min_inlier_share * len(np.unique(seen.features)))
    return location if len(location.inliers) >= needed else None


def _solve(seen: Sightings, lens: np.ndarray, trusted: bool) -> Location:
    location = seen.solve(lens)
    if trusted:
        return location
    if len(location.inliers) < _GOOD_SHARE * len(np.unique(seen.features)):
        free = seen.solve_with_focal(lens)
        location = free if len(free.inliers) >= _CLEARLY_MORE * len(location.inliers) else location
    rows = location.inliers
    if not len(rows):
        return location
    own = own_lens(location.cam_from_world, location.lens, seen.xyz[rows], seen.xy[rows], seen.weight[rows])
    return seen.judge(*own) if own else location
