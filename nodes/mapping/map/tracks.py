"""The steps that kernels build on. Only these change tracks, so that points and features always agree.

A track lists its keyframes first. Most questions concern only those, however many redundant frames follow.
"""

import numpy as np

from covimap.nodes.common.compilation.jit import inner
from covimap.nodes.mapping.map.arrays import Arrays
from covimap.nodes.mapping.map.lens import linearise, rotate_back, squared_error, transform

Vector = tuple[float, float, float]


@inner
def position(a: Arrays, point: int) -> Vector:
    return a.xyz[point, 0], a.xyz[point, 1], a.xyz[point, 2]


@inner
def place(a: Arrays, point: int, at: Vector) -> None:
    a.xyz[point, 0], a.xyz[point, 1], a.xyz[point, 2] = at
    a.point_changed[point] = True


@inner
def centre(a: Arrays, image: int) -> Vector:
    pose = a.pose[image]
    return rotate_back(pose, -pose[0, 3], -pose[1, 3], -pose[2, 3])


@inner
def error2(a: Arrays, feature: int, at: Vector) -> float:
    """The squared reprojection error, in units of the feature's noise."""
    image = a.image[feature]
    u, v = a.xy[feature, 0], a.xy[feature, 1]
    return squared_error(a.lens[a.camera[image]], a.pose[image], at[0], at[1], at[2], u, v) * a.weight[feature] ** 2


@inner
def new_point(a: Arrays, at: Vector) -> int:
    """The caller has reserved room."""
    if a.sizes[1]:
        a.sizes[1] -= 1
        point = a.spare[a.sizes[1]]
    else:
        point = a.sizes[0]
        a.sizes[0] += 1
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
    a.seen_changed[a.image[feature]] = True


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
    a.seen_changed[a.image[feature]] = True


@inner
def drop(a: Arrays, point: int) -> None:
    while a.head[point] >= 0:
        detach(a, a.head[point])
    a.point_changed[point] = True


@inner
def absorb(a: Arrays, point: int, other: int) -> None:
    """Move the track of `other` to `point`. Of two features in one image, that of `point` stays."""
    while a.head[other] >= 0:
        feature = a.head[other]
        detach(a, feature)
        if not sees(a, a.image[feature], point):
            attach(a, point, feature)
    a.point_changed[other] = True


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
        xx = xy = xz = yy = yz = zz = gx = gy = gz = 0.0
        for feature in features:
            image = a.image[feature]
            pose = a.pose[image]
            x, y, z = transform(pose, at[0], at[1], at[2])
            if not z > 1e-9:
                continue
            ru, rv, du, dv = linearise(a.lens[a.camera[image]], x, y, z, a.xy[feature, 0], a.xy[feature, 1])
            w = a.weight[feature] ** 2
            w /= 1 + w * (ru * ru + rv * rv) / scale_px**2
            for residual, row in ((ru, du), (rv, dv)):
                jx, jy, jz = rotate_back(pose, row[0], row[1], row[2])
                xx, xy, xz = xx + w * jx * jx, xy + w * jx * jy, xz + w * jx * jz
                yy, yz, zz = yy + w * jy * jy, yz + w * jy * jz, zz + w * jz * jz
                gx, gy, gz = gx + w * jx * residual, gy + w * jy * residual, gz + w * jz * residual
        c0, c1, c2 = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        c3, c4, c5 = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        determinant = xx * c0 + xy * c1 + xz * c2
        if not determinant > 1e-12 * (xx + yy + zz) ** 3:
            break
        dx = (c0 * gx + c1 * gy + c2 * gz) / determinant
        dy = (c1 * gx + c3 * gy + c4 * gz) / determinant
        dz = (c2 * gx + c4 * gy + c5 * gz) / determinant
        at = at[0] - dx, at[1] - dy, at[2] - dz
        if dx * gx + dy * gy + dz * gz < 1e-2:  # the step gained under a tenth of a pixel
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
def dot(p: Vector, q: Vector) -> float:
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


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
