"""Create, extend, merge and filter points."""

from collections.abc import Iterable

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.geometry.cameras.layout import Vector
from covimap.nodes.sfm.geometry.cameras.projection import bearing
from covimap.nodes.sfm.geometry.estimators.triangulation import dot, intersect
from covimap.nodes.sfm.geometry.transforms import rotate_back
from covimap.nodes.sfm.scene import tracks
from covimap.nodes.sfm.scene.arrays import Arrays
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.options import TriangulationOptions
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.tracks import attach, error2, fit, list_track, position, sees

# Bounds on the work for one feature.
_MAX_CANDIDATES = 32  # matches
_MAX_FITTED = 64  # observations from which one position is fitted

_LOOSE_TRACK = 4  # up to this length, a point's depth may be far enough off to hide a true observation
_LOOSE_ERROR = 8.0  # times the limit; it only spares the fit that decides, so it need not be tight


def triangulate(scene: Reconstruction, images: Iterable[int], options: TriangulationOptions) -> None:
    """Give each feature of the images a point if its matches allow one, and gather its matches into that track."""
    for image in map(int, images):
        scene.reserve_points(int(scene.arrays.end[image] - scene.arrays.first[image]))
        _triangulate(scene.arrays, image, options.max_error_px, _cosine(options))


def filter_points(scene: Reconstruction, points: np.ndarray, options: TriangulationOptions) -> int:
    """Remove observations that are far off or behind their camera, and points without parallax. Returns how many."""
    return _filter(scene.arrays, points, options.max_error_px, _cosine(options))


def refit_points(scene: Reconstruction, points: np.ndarray, scale_px: float) -> None:
    """Move points to fit the cameras as they stand."""
    _refit(scene.arrays, points, scale_px)


def drop_points(scene: Reconstruction, points: np.ndarray) -> None:
    """Delete points that fit their observations, and are false all the same."""
    _drop(scene.arrays, ids(points))


@kernel
def _drop(a: Arrays, points: np.ndarray) -> None:
    for point in points:
        tracks.drop(a, point)


def _cosine(options: TriangulationOptions) -> float:
    return float(np.cos(np.radians(options.min_angle_deg)))


@kernel
def _refit(a: Arrays, points: np.ndarray, scale_px: float) -> None:
    features = np.empty(4 * _MAX_FITTED, np.int64)
    for point in points:
        if a.length[point]:
            count = list_track(a, point, features, 0)
            tracks.place(a, point, fit(a, features[:count], position(a, point), 4, scale_px))


@kernel
def _filter(a: Arrays, points: np.ndarray, max_error: float, max_cosine: float) -> int:
    removed = 0
    for point in points:
        before, at, feature = a.length[point], position(a, point), a.head[point]
        while feature >= 0:
            following = a.sibling[feature]
            if not error2(a, feature, at) <= max_error**2:
                tracks.detach(a, feature)
            feature = following
        if before and (a.length[point] < 2 or not tracks.has_parallax(a, point, max_cosine)):
            tracks.drop(a, point)
        removed += before - a.length[point]
    return removed


@kernel
def _triangulate(a: Arrays, image: int, max_error: float, max_cosine: float) -> None:
    matched, work = np.empty(_MAX_CANDIDATES, np.int64), np.empty(_MAX_FITTED, np.int64)
    for feature in range(a.first[image], a.end[image]):
        if a.edge[feature] < 0:
            continue
        candidates = matched[: _gather(a, feature, matched)]
        for other in candidates:
            _connect(a, feature, other, max_error, work)
        if a.point[feature] < 0:
            _create(a, feature, candidates, max_error, max_cosine, work)


@inner
def _gather(a: Arrays, feature: int, out: np.ndarray) -> int:
    """The matches of a feature within its model. One that has no point yet also gets the matches of its matches."""
    image, count = a.image[feature], 0
    for hops in range(1 if a.point[feature] >= 0 else 2):
        edge = a.edge[feature]
        while edge >= 0:
            onward = a.edge[a.target[edge]] if hops else edge
            while onward >= 0 and count < len(out):
                other = a.target[onward]
                usable = a.image[other] != image and a.model[a.image[other]] == a.model[image]
                for n in range(count):
                    usable &= out[n] != other
                if usable:
                    out[count] = other
                    count += 1
                onward = a.next_edge[onward] if hops else -1
            edge = a.next_edge[edge]
    return count


@inner
def _connect(a: Arrays, f: int, g: int, max_error: float, work: np.ndarray) -> None:
    """Bring two matched features into one track, if one has a point and a position suits all observations."""
    p, q = a.point[f], a.point[g]
    if p == q:
        return
    if p < 0 or (q >= 0 and a.length[q] > a.length[p]):
        f, g, p, q = g, f, q, p
    at = position(a, p)
    error = error2(a, g, at)
    loose = a.length[p] <= _LOOSE_TRACK
    if error > (max_error * (_LOOSE_ERROR if loose else 1.0)) ** 2 or (q < 0 and sees(a, a.image[g], p)):
        return
    work[0] = g
    added = list_track(a, q, work, 0) if q >= 0 else 1
    count = added
    if loose or q >= 0:
        count = list_track(a, p, work, added)
        if loose:
            at = fit(a, work[:count], at, 4, 4 * max_error)
        for n in range(count):
            if error2(a, work[n], at) > max_error**2:
                return
        tracks.place(a, p, at)
    if q >= 0:
        tracks.absorb(a, p, q)
    else:
        attach(a, p, g)


@inner
def _ray(a: Arrays, feature: int) -> Vector:
    image = a.image[feature]
    x, y, z = bearing(a.intrinsics[a.camera[image]], a.xy[feature, 0], a.xy[feature, 1])
    return rotate_back(a.pose[image], x, y, z)


@inner
def _create(
    a: Arrays, feature: int, candidates: np.ndarray, max_error: float, max_cosine: float, work: np.ndarray
) -> None:
    """Intersect the feature's ray with each free candidate's, and keep the position that most of them support."""
    origin, ray = tracks.centre(a, a.image[feature]), _ray(a, feature)
    best, best_score = origin, 0.0
    for other in candidates:
        if a.point[other] >= 0:
            continue
        other_origin, other_ray = tracks.centre(a, a.image[other]), _ray(a, other)
        cosine = dot(ray, other_ray)
        if abs(cosine) > max_cosine:
            continue
        in_front, at = intersect(origin, ray, other_origin, other_ray)
        if not in_front or max(error2(a, feature, at), error2(a, other, at)) > max_error**2:
            continue
        score = (1 - cosine) / 2
        for third in candidates:
            score += a.point[third] < 0 and error2(a, third, at) <= max_error**2
        if score > best_score:
            best, best_score = at, score
    if best_score == 0:
        return
    point = tracks.new_point(a, best)
    attach(a, point, feature)
    for other in candidates:
        if a.point[other] < 0 and error2(a, other, best) <= max_error**2 and not sees(a, a.image[other], point):
            attach(a, point, other)
    tracks.place(a, point, fit(a, work[: list_track(a, point, work, 0)], best, 3, max_error))
