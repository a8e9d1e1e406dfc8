"""The one test of whether poses explain a pair's verified matches, most of which no adjustment has seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.diagnostics.options import FIT
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.projection import bearing, linearise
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
        rays, columns = _measure(pairs.xy, pairs.noise, pairs.points, pose, intrinsics, unit(baseline), xyz)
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
        pairs = SampledMatches(images, images[:, 0], a.xy[features], 1 / a.weight[features], points)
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


@kernel
def _measure(
    xy: np.ndarray,
    noise: np.ndarray,
    points: np.ndarray,
    pose: np.ndarray,
    intrinsics: np.ndarray,
    baseline: np.ndarray,
    xyz: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    count, _, sampled = points.shape
    rays, columns = np.empty((count, 2, sampled, 3)), np.empty((6, count, sampled))
    for p in range(count):
        tx, ty, tz = baseline[p, 0], baseline[p, 1], baseline[p, 2]
        for n in range(sampled):
            transfer = np.nan
            for side in range(2):
                u, v, point = xy[p, side, n, 0], xy[p, side, n, 1], points[p, 1 - side, n]
                x, y, z = bearing(intrinsics[p, side], u, v)
                rays[p, side, n, 0], rays[p, side, n, 1], rays[p, side, n, 2] = rotate_back(pose[p, side], x, y, z)
                if point >= 0:
                    x, y, z = transform(pose[p, side], xyz[point, 0], xyz[point, 1], xyz[point, 2])
                    valid, du, dv, _, _ = linearise(intrinsics[p, side], x, y, z, u, v)
                    miss = np.sqrt(du * du + dv * dv) / noise[p, side, n] if valid else 1e4
                    if not transfer >= miss:
                        transfer = miss
            ax, ay, az = rays[p, 0, n, 0], rays[p, 0, n, 1], rays[p, 0, n, 2]
            bx, by, bz = rays[p, 1, n, 0], rays[p, 1, n, 1], rays[p, 1, n, 2]
            along_a, along_b = tx * ax + ty * ay + tz * az, tx * bx + ty * by + tz * bz
            triple = (ty * az - tz * ay) * bx + (tz * ax - tx * az) * by + (tx * ay - ty * ax) * bz
            noise_a, noise_b = noise[p, 0, n] / intrinsics[p, 0, FOCAL], noise[p, 1, n] / intrinsics[p, 1, FOCAL]
            variance = (1 - along_b**2 - triple**2) * noise_a**2 + (1 - along_a**2 - triple**2) * noise_b**2
            columns[0, p, n], columns[1, p, n] = abs(triple), np.sqrt(max(variance, 1e-300))
            columns[2, p, n] = np.sqrt(max(1 - along_b**2, 0.0))
            columns[3, p, n] = min(along_a - along_b, ax * bx + ay * by + az * bz - along_a * along_b)
            columns[4, p, n], columns[5, p, n] = transfer, max(noise_a, noise_b)
    return rays, columns
