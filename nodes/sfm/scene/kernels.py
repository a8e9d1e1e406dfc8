"""Compiled queries of the map, and the changes to it that involve no geometry."""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.scene.arrays import Arrays
from covimap.nodes.sfm.scene.tracks import absorb, attach, detach, drop, in_keyframe, new_point, position, sees


@kernel
def link_matches(a: Arrays, start: int, matches: np.ndarray) -> None:
    """Store matches (n, 2) of features as edges from `start` on."""
    for n in range(len(matches)):
        for side in range(2):
            edge, source = start + 2 * n + side, matches[n, 1 - side]
            a.target[edge], a.next_edge[edge] = matches[n, side], a.edge[source]
            a.edge[source] = edge


@kernel
def unlink_matches(a: Arrays, start: int, end: int) -> None:
    for edge in range(start, end):
        source = a.target[edge ^ 1]
        if a.edge[source] == edge:
            a.edge[source] = a.next_edge[edge]
        else:
            before = a.edge[source]
            while a.next_edge[before] != edge:
                before = a.next_edge[before]
            a.next_edge[before] = a.next_edge[edge]


@kernel
def observe(a: Arrays, features: np.ndarray, points: np.ndarray) -> None:
    """Add observations, but none twice for a feature, or for a point in one image."""
    for n in range(len(features)):
        if a.point[features[n]] < 0 and not sees(a, a.image[features[n]], points[n]):
            attach(a, points[n], features[n])


@kernel
def restore_observations(a: Arrays, features: np.ndarray, points: np.ndarray) -> None:
    """Add stored observations, of points that may be `UNLOADED` so far."""
    for n in range(len(features)):
        a.length[points[n]] = max(a.length[points[n]], 0)
        attach(a, points[n], features[n])


@kernel
def fuse(a: Arrays, first: np.ndarray, second: np.ndarray) -> None:
    """Put each feature of `first` into one track with that of `second`, if either has a point."""
    for n in range(len(first)):
        f, g = (first[n], second[n]) if a.point[first[n]] >= 0 else (second[n], first[n])
        p, q = a.point[f], a.point[g]
        if p < 0 or p == q:
            continue
        if q >= 0:
            longer, shorter = (p, q) if a.length[p] >= a.length[q] else (q, p)
            absorb(a, longer, shorter)
        elif not sees(a, a.image[g], p):
            attach(a, p, g)


@kernel
def set_keyframe(a: Arrays, image: int, keyframe: bool) -> None:
    if a.keyframe[image] != keyframe:
        a.keyframe[image], a.journal.placements[image] = keyframe, True
        for feature in range(a.first[image], a.end[image]):
            point = a.point[feature]
            if point >= 0:
                detach(a, feature)
                attach(a, point, feature)


@kernel
def forget_observations(a: Arrays, image: int) -> None:
    for feature in range(a.first[image], a.end[image]):
        point = a.point[feature]
        if point >= 0:
            detach(a, feature)
            if a.length[point] < 2:
                drop(a, point)


@kernel
def split_tracks(a: Arrays, points: np.ndarray, model: int) -> None:
    """Give the images of `model` their own copy of each point. The caller has reserved room."""
    for point in points:
        copy, feature = new_point(a, position(a, point)), a.head[point]
        while feature >= 0:
            following = a.sibling[feature]
            if a.model[a.image[feature]] == model:
                detach(a, feature)
                attach(a, copy, feature)
            feature = following
        if a.length[point] < 2:
            drop(a, point)
        if a.length[copy] < 2:
            drop(a, copy)


@kernel
def points_of(a: Arrays, images: np.ndarray) -> np.ndarray:
    """Return the points that any of the images observes."""
    total = 0
    for image in images:
        total += a.end[image] - a.first[image]
    points, count, size = np.empty(min(total, a.slots[0]), np.int64), 0, 1
    while size < 2 * len(points):
        size *= 2
    taken = np.full(size, -1, np.int32)  # a hash set, since flags for every point would grow with the map
    for image in images:
        for feature in range(a.first[image], a.end[image]):
            point = a.point[feature]
            if point < 0:
                continue
            at = np.int64(point) * 2654435761 & (size - 1)
            while taken[at] >= 0 and taken[at] != point:
                at = (at + 1) & (size - 1)
            if taken[at] < 0:
                taken[at] = points[count] = point
                count += 1
    return points[:count]


@kernel
def covisible(a: Arrays, image: int, stride: int, min_length: int) -> np.ndarray:
    """Return rows (n, 2) of a keyframe and the number of points shared with it, counting one point in `stride`."""
    others, shared, seen = [], np.zeros(len(a.pose), np.int32), 0
    for feature in range(a.first[image], a.end[image]):
        if a.point[feature] < 0 or a.length[a.point[feature]] < min_length:
            continue
        other = a.head[a.point[feature]] if seen % stride == 0 else -1
        seen += 1
        while in_keyframe(a, other):
            if other != feature:
                if shared[a.image[other]] == 0:
                    others.append(a.image[other])
                shared[a.image[other]] += 1
            other = a.sibling[other]
    rows = np.empty((len(others), 2), np.int64)
    for n, other in enumerate(others):
        rows[n, 0], rows[n, 1] = other, shared[other]
    return rows


@kernel
def correspondences(a: Arrays, image: int) -> np.ndarray:
    """Return 2D-3D correspondences (n, 2), up to four for a feature: by its matches, or else by theirs."""
    rows, count = np.empty((4 * (a.end[image] - a.first[image]), 2), np.int64), 0
    for feature in range(a.first[image], a.end[image]):
        own = count
        for hops in range(2):
            edge = a.edge[feature] if count == own else -1
            while edge >= 0:
                other = a.target[edge]
                onward = a.edge[other] if hops else edge
                while onward >= 0 and count < own + 4:
                    point = a.point[a.target[onward]]
                    for n in range(own, count):
                        point = -1 if rows[n, 1] == point else point
                    if point >= 0:
                        rows[count, 0], rows[count, 1] = feature, point
                        count += 1
                    onward = a.next_edge[onward] if hops else -1
                edge = a.next_edge[edge]
    return rows[:count]
