"""Triangulate many tracks robustly, under cameras that may be wrong. No track is left out."""

from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.geometry.adjustment.problem import TrackObservations
from covimap.nodes.sfm.geometry.cameras.layout import Vector
from covimap.nodes.sfm.geometry.cameras.projection import bearing, squared_error
from covimap.nodes.sfm.geometry.estimators.triangulation import NO_OBSERVATIONS, add_observation, dot, intersect, step
from covimap.nodes.sfm.geometry.transforms import rotate_back

_FAR = 1e5  # times the cameras' extent: under a tenth of a pixel of parallax
OUTLIER_SCALES = 8.0  # loss scales, beyond which an error costs no more: registration's limit, at the usual scale
_ITERATIONS = 4


class Structure(NamedTuple):
    xyz: np.ndarray
    parallax: np.ndarray  # by track, about the widest angle between its rays, in radians
    errors: np.ndarray  # by observation, in units of its noise


def misfit(errors: np.ndarray, scale_px: float) -> np.ndarray:
    """Return the Cauchy loss of each error, truncated so that it is the same for every outlier."""
    return np.log1p(np.minimum(errors / scale_px, OUTLIER_SCALES) ** 2)


@kernel
def world_rays(pose: np.ndarray, intrinsics: np.ndarray, seen: TrackObservations) -> np.ndarray:
    """Return the observations' unit rays (n, 3) in the world's frame. `intrinsics` is by image."""
    rays = np.empty((len(seen.image), 3))
    for o, i in enumerate(seen.image):
        x, y, z = bearing(intrinsics[i], seen.xy[o, 0], seen.xy[o, 1])
        rays[o, 0], rays[o, 1], rays[o, 2] = rotate_back(pose[i], x, y, z)
    return rays


@inner
def _row(rows: np.ndarray, n: int) -> Vector:
    return rows[n, 0], rows[n, 1], rows[n, 2]


@inner
def _error2(pose: np.ndarray, intrinsics: np.ndarray, seen: TrackObservations, o: int, at: Vector) -> float:
    i = seen.image[o]
    error2 = squared_error(intrinsics[i], pose[i], at[0], at[1], at[2], seen.xy[o, 0], seen.xy[o, 1])
    return error2 * seen.weight[o] ** 2


@inner
def _cost(
    pose: np.ndarray, intrinsics: np.ndarray, seen: TrackObservations, point: int, at: Vector, scale_px: float
) -> float:
    """Return the exponential of the track's summed `misfit`, if its point is `at`."""
    product = 1.0
    for o in range(seen.start[point], seen.start[point + 1]):
        product *= 1 + min(_error2(pose, intrinsics, seen, o, at) / scale_px**2, OUTLIER_SCALES**2)
    return product


@kernel
def triangulate_tracks(
    pose: np.ndarray,
    centres: np.ndarray,
    intrinsics: np.ndarray,
    seen: TrackObservations,
    rays: np.ndarray,
    scale_px: float,
) -> Structure:
    """Triangulate each track, from the best of infinity and the intersections of its first, middle and last rays."""
    count, extent = len(seen.start) - 1, 1e-9
    xyz, parallax, errors = np.empty((count, 3)), np.zeros(count), np.empty(len(rays))
    for i in range(len(centres)):
        for r in range(3):
            extent = max(extent, abs(centres[i, r] - centres[0, r]))
    for p in range(count):
        first, last = seen.start[p], seen.start[p + 1] - 1
        middle, far = (first + last) // 2, _FAR * extent
        origin, ray = _row(centres, seen.image[middle]), _row(rays, middle)
        best = origin[0] + far * ray[0], origin[1] + far * ray[1], origin[2] + far * ray[2]
        least = _cost(pose, intrinsics, seen, p, best, scale_px)
        for o, other in ((first, last), (first, middle), (middle, last)):
            if o == other or (o != first and middle == first):
                continue
            origin, other_origin = _row(centres, seen.image[o]), _row(centres, seen.image[other])
            in_front, at = intersect(origin, _row(rays, o), other_origin, _row(rays, other))
            cost = _cost(pose, intrinsics, seen, p, at, scale_px) if in_front else np.inf
            if cost < least:
                best, least = at, cost
        at = best
        for _ in range(_ITERATIONS):
            normal = NO_OBSERVATIONS
            for o in range(first, last + 1):
                i = seen.image[o]
                normal = add_observation(normal, at, intrinsics[i], pose[i], seen.xy[o], seen.weight[o], scale_px)
            worth_more, at = step(normal, at)
            if not worth_more:
                break
        if _cost(pose, intrinsics, seen, p, at, scale_px) < least:
            best = at
        xyz[p, 0], xyz[p, 1], xyz[p, 2] = best
        to_first = best
        for o in range(first, last + 1):
            errors[o], origin = np.sqrt(_error2(pose, intrinsics, seen, o, best)), _row(centres, seen.image[o])
            to = best[0] - origin[0], best[1] - origin[1], best[2] - origin[2]
            to_first = to if o == first else to_first
            parallax[p] = max(parallax[p], 1 - dot(to, to_first) / np.sqrt(dot(to, to) * dot(to_first, to_first)))
        parallax[p] = np.sqrt(2 * parallax[p])
    return Structure(xyz, parallax, errors)
