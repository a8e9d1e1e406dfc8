"""The steps that kernels build on. Only these change tracks, so that points and features always agree.

A track lists its keyframes first. Most questions concern only those, however many redundant frames follow.
"""

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner
from covimap.nodes.sfm.geometry.cameras.layout import Vector
from covimap.nodes.sfm.geometry.cameras.projection import squared_error
from covimap.nodes.sfm.geometry.estimators.triangulation import NO_OBSERVATIONS, add_observation, dot, step
from covimap.nodes.sfm.geometry.transforms import rotate_back
from covimap.nodes.sfm.scene.arrays import Arrays


@inner
def position(a: Arrays, point: int) -> Vector:
    return a.xyz[point, 0], a.xyz[point, 1], a.xyz[point, 2]


@inner
def place(a: Arrays, point: int, at: Vector) -> None:
    a.xyz[point, 0], a.xyz[point, 1], a.xyz[point, 2] = at
    a.journal.points[point] = True


@inner
def centre(a: Arrays, image: int) -> Vector:
    pose = a.pose[image]
    return rotate_back(pose, -pose[0, 3], -pose[1, 3], -pose[2, 3])


@inner
def error2(a: Arrays, feature: int, at: Vector) -> float:
    """The squared reprojection error, in units of the feature's noise."""
    image = a.image[feature]
    u, v = a.xy[feature, 0], a.xy[feature, 1]
    return (
        squared_error(a.intrinsics[a.camera[image]], a.pose[image], at[0], at[1], at[2], u, v) * a.weight[feature] ** 2
    )


@inner
def new_point(a: Arrays, at: Vector) -> int:
    """The caller has reserved room."""
    if a.slots[1]:
        a.slots[1] -= 1
        point = a.spare[a.slots[1]]
    else:
        point = a.slots[0]
        a.slots[0] += 1
    place(a, point, at)
    return point


@inner
def in_keyframe(a: Arrays, feature: int) -> bool:
    return feature >= 0 and a.keyframe[a.image[feature]]


@inner
def attach(a: Arrays, point: int, feature: int) -> None:
    before, after = -1, a.head[point]
    while not a.keyframe[a.image[feature]] and in_keyframe(a, after):
        before, after = after, a.sibling[after]
    if before < 0:
        a.head[point] = feature
    else:
        a.sibling[before] = feature
    a.point[feature], a.sibling[feature] = point, after
    a.length[point] += 1
    a.journal.observations[a.image[feature]] = True


@inner
def detach(a: Arrays, feature: int) -> None:
    """The caller drops the point if under two observations remain."""
    point = a.point[feature]
    if a.head[point] == feature:
        a.head[point] = a.sibling[feature]
    else:
        before = a.head[point]
        while a.sibling[before] != feature:
            before = a.sibling[before]
        a.sibling[before] = a.sibling[feature]
    a.point[feature] = a.sibling[feature] = -1
    a.length[point] -= 1
    a.journal.observations[a.image[feature]] = True


@inner
def drop(a: Arrays, point: int) -> None:
    while a.head[point] >= 0:
        detach(a, a.head[point])
    a.journal.points[point] = True


@inner
def absorb(a: Arrays, point: int, other: int) -> None:
    """Move the track of `other` to `point`. Of two features in one image, that of `point` stays."""
    while a.head[other] >= 0:
        feature = a.head[other]
        detach(a, feature)
        if not sees(a, a.image[feature], point):
            attach(a, point, feature)
    a.journal.points[other] = True


@inner
def sees(a: Arrays, image: int, point: int) -> bool:
    feature, first, end = a.head[point], a.first[image], a.end[image]
    while (in_keyframe(a, feature) if a.keyframe[image] else feature >= 0) and not first <= feature < end:
        feature = a.sibling[feature]
    return first <= feature < end


@inner
def list_track(a: Arrays, point: int, out: np.ndarray, count: int) -> int:
    """Append a track to the `count` features in `out`, as far as there is room. Returns the new count."""
    feature = a.head[point]
    while feature >= 0 and count < len(out):
        out[count] = feature
        feature, count = a.sibling[feature], count + 1
    return count


@inner
def fit(a: Arrays, features: np.ndarray, at: Vector, iterations: int, scale_px: float) -> Vector:
    """Gauss-Newton steps on a position under a Cauchy loss, with the cameras fixed."""
    for _ in range(iterations):
        normal = NO_OBSERVATIONS
        for feature in features:
            intrinsics, pose = a.intrinsics[a.camera[a.image[feature]]], a.pose[a.image[feature]]
            normal = add_observation(normal, at, intrinsics, pose, a.xy[feature], a.weight[feature], scale_px)
        worth_more, at = step(normal, at)
        if not worth_more:
            break
    return at


@inner
def direction(a: Arrays, feature: int, at: Vector) -> Vector:
    """The unit vector from the feature's camera to a position."""
    x, y, z = centre(a, a.image[feature])
    x, y, z = at[0] - x, at[1] - y, at[2] - z
    norm = np.sqrt(x * x + y * y + z * z)
    return x / norm, y / norm, z / norm


@inner
def has_parallax(a: Arrays, point: int, max_cosine: float) -> bool:
    """Whether two rays of a track are far enough apart. The ray farthest from any one is near an extreme."""
    at, widest = position(a, point), a.head[point]
    for _ in range(2):
        reference, least = direction(a, widest, at), 2.0
        feature = a.head[point]
        while feature >= 0:
            cosine = dot(reference, direction(a, feature, at))
            if cosine <= max_cosine:
                return True
            if cosine < least:
                least, widest = cosine, feature
            feature = a.sibling[feature]
    return False
