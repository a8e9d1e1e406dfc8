"""The one test of whether poses explain a pair's verified matches, most of which no adjustment has seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import inner, kernel
from covimap.nodes.sfm.diagnostics.options import FIT
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL, Vector
from covimap.nodes.sfm.geometry.cameras.projection import bearing, linearise
from covimap.nodes.sfm.geometry.estimators.triangulation import dot
from covimap.nodes.sfm.geometry.transforms import centres, rotate_back, transform, unit
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

SAMPLED = 48  # matches of a pair: six for each degree of freedom of its epipolar geometry

ImagePairs = list[tuple[int, int]]


class SampledMatches(NamedTuple):
    """Pairs of `images` (p, 2) with so many verified or tracked `matches` (p,), and a sample of n of those.

    The sample has pixels `xy` (p, 2, n, 2), and `noise` and the model's `points` or -1 (p, 2, n).
    """

    images: np.ndarray
    matches: np.ndarray
    xy: np.ndarray
    noise: np.ndarray
    points: np.ndarray


def sample_features(scene: Reconstruction, pairs: Sequence[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the features (p, 2, SAMPLED) of evenly spaced matches, some twice if few, and each pair's match count."""
    a = scene.arrays
    rows = np.array([(i, (edges := scene.pairs[i][j]).start, edges.stop) for i, j in pairs], np.int64).reshape(-1, 3)
    first, start, counts = rows[:, 0], rows[:, 1], (rows[:, 2] - rows[:, 1]) // 2
    offsets = start[:, None] + 2 * (np.arange(SAMPLED) * counts[:, None] // SAMPLED)
    swapped = (a.image[a.target[start]] != first)[:, None]
    return np.stack([a.target[offsets + swapped], a.target[offsets + ~swapped]], axis=1), counts


@dataclass(frozen=True)
class PairResiduals:
    """The residuals of sampled matches, by pair and match (p, n).

    `rays` (p, 2, n, 3) are in the world's frame. `triple` is their triple product with the unit baseline, and
    `deviation` the standard deviation that the features' noise gives that. `depth_order` is negative where the rays
    meet behind a camera. `transfer` is by how many units of noise the point of one side misses the other, or NaN
    if neither has a point. One such unit is `noise_rad`.
    """

    rays: np.ndarray
    triple: np.ndarray
    deviation: np.ndarray
    sine: np.ndarray  # of the angle between the baseline and the second ray
    depth_order: np.ndarray
    transfer: np.ndarray
    noise_rad: np.ndarray
    baseline: np.ndarray  # (p, 3), from the first camera to the second

    @classmethod
    def of(cls, pairs: SampledMatches, pose: np.ndarray, intrinsics: np.ndarray, xyz: np.ndarray) -> "PairResiduals":
        """`pose` (p, 2, 3, 4) and `intrinsics` (p, 2, k) are by pair and side."""
        baseline = centres(pose[:, 1]) - centres(pose[:, 0])
        rays, columns = _measure(pairs, pose, intrinsics, unit(baseline), xyz)
        return cls(rays, columns[0], columns[1], columns[2], columns[3], columns[4], columns[5], baseline)

    @classmethod
    def of_features(
        cls, scene: Reconstruction, features: np.ndarray, first_pose: np.ndarray | None = None
    ) -> "PairResiduals":
        """Measure matched `features` (p, 2, n) of the map. With `first_pose` for their first images, only as rays."""
        a = scene.arrays
        images, points = a.image[features[:, :, 0]], a.point[features]
        pose = a.pose[images]
        if first_pose is not None:
            pose[:, 0], points[:] = first_pose, -1
        pairs = SampledMatches(
            images.astype(np.int64), np.zeros(len(images), np.int64), a.xy[features], 1 / a.weight[features], points
        )
        return cls.of(pairs, pose, a.intrinsics[a.camera[images]], a.xyz)

    @cached_property
    def epipolar(self) -> np.ndarray:
        """The Sampson errors, in units of the noise."""
        return self.triple / self.deviation

    def meet(self, ray_error_deg: float = 0.0, baseline_error_deg: float = 0.0) -> np.ndarray:
        """Return which rays meet in front of the cameras, within the noise and these errors of the poses.

        The allowance for the poses is the paper's bound on its measure V, which is `triple / sine`.
        """
        ray_error, noise = np.radians(ray_error_deg), FIT.max_epipolar_error
        in_plane = self.triple <= noise * self.deviation + np.radians(baseline_error_deg) + ray_error * self.sine
        return in_plane & (self.depth_order >= -(noise * self.noise_rad + ray_error))

    @cached_property
    def fits(self) -> np.ndarray:
        """Which matches the model explains: their rays meet, and their points reproject."""
        return self.meet() & ~(self.transfer > FIT.max_transfer_error)

    @cached_property
    def explained(self) -> np.ndarray:
        """By pair, the share of its matches that fit."""
        return self.fits.mean(axis=1)

    def mostly_miss(self, max_error: np.ndarray | float) -> np.ndarray:
        """Return, by pair, whether it has points and most of them miss by more than this many units of noise."""
        tested = np.count_nonzero(np.isfinite(self.transfer), axis=1)
        return (tested >= FIT.min_transfers) & (2 * np.count_nonzero(self.transfer > max_error, axis=1) > tested)

    @cached_property
    def parallax_deg(self) -> np.ndarray:
        """By pair, the median angle between two rays."""
        chords = np.linalg.norm(self.rays[:, 0] - self.rays[:, 1], axis=2)
        return np.degrees(2 * np.arcsin(np.minimum(np.median(chords, axis=1) / 2, 1)))


@inner
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inner
def _squared_slope(intrinsics: np.ndarray, pose: np.ndarray, ray: Vector, normal: Vector) -> float:
    """Return how fast a camera's `ray` leaves the plane with this world `normal`, by pixel and squared."""
    valid, _, _, by_u, by_v = linearise(intrinsics, ray[0], ray[1], ray[2], 0.0, 0.0)
    x, y, z = transform(pose, normal[0], normal[1], normal[2])
    normal = x - pose[0, 3], y - pose[1, 3], z - pose[2, 3]
    uu, uv, vv, along_u, along_v = (
        dot(by_u, by_u),
        dot(by_u, by_v),
        dot(by_v, by_v),
        dot(by_u, normal),
        dot(by_v, normal),
    )
    if not (valid and uu * vv > uv * uv):
        return dot(normal, normal) / intrinsics[FOCAL] ** 2
    return ((vv * along_u - uv * along_v) ** 2 + (uu * along_v - uv * along_u) ** 2) / (uu * vv - uv * uv) ** 2


@inner
def _transfer(intrinsics: np.ndarray, pose: np.ndarray, xyz: np.ndarray, xy: np.ndarray) -> float:
    x, y, z = transform(pose, xyz[0], xyz[1], xyz[2])
    valid, du, dv, _, _ = linearise(intrinsics, x, y, z, xy[0], xy[1])
    return np.sqrt(du * du + dv * dv) if valid else 1e5


@kernel
def _measure(
    pairs: SampledMatches, pose: np.ndarray, intrinsics: np.ndarray, baseline: np.ndarray, xyz: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    count, _, sampled = pairs.points.shape
    xy, noise = pairs.xy, pairs.noise
    rays, columns = np.empty((count, 2, sampled, 3)), np.empty((6, count, sampled))
    for p in range(count):
        t = baseline[p, 0], baseline[p, 1], baseline[p, 2]
        first, second, first_pose, second_pose = intrinsics[p, 0], intrinsics[p, 1], pose[p, 0], pose[p, 1]
        for n in range(sampled):
            own_a, own_b = (
                bearing(first, xy[p, 0, n, 0], xy[p, 0, n, 1]),
                bearing(second, xy[p, 1, n, 0], xy[p, 1, n, 1]),
            )
            a = rotate_back(first_pose, own_a[0], own_a[1], own_a[2])
            b = rotate_back(second_pose, own_b[0], own_b[1], own_b[2])
            for axis in range(3):
                rays[p, 0, n, axis], rays[p, 1, n, axis] = a[axis], b[axis]
            variance = noise[p, 0, n] ** 2 * _squared_slope(first, first_pose, own_a, _cross(t, b))
            variance += noise[p, 1, n] ** 2 * _squared_slope(second, second_pose, own_b, _cross(t, a))
            transfer = np.nan
            for side in range(2):
                point = pairs.points[p, 1 - side, n]
                if point >= 0:
                    miss = _transfer(intrinsics[p, side], pose[p, side], xyz[point], xy[p, side, n]) / noise[p, side, n]
                    transfer = transfer if transfer >= miss else miss
            columns[0, p, n], columns[1, p, n] = abs(dot(_cross(t, a), b)), np.sqrt(max(variance, 1e-300))
            columns[2, p, n] = np.sqrt(max(1 - dot(t, b) ** 2, 0.0))
            columns[3, p, n] = min(dot(t, a) - dot(t, b), dot(a, b) - dot(t, a) * dot(t, b))
            columns[4, p, n] = transfer
            columns[5, p, n] = max(noise[p, 0, n] / first[FOCAL], noise[p, 1, n] / second[FOCAL])
    return rays, columns
