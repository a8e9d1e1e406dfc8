"""What a model makes of the verified matches between its images, most of which its adjustment never saw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.diagnostics.submap import Pairs, Submap
from covimap.nodes.sfm.geometry.cameras.projection import bearing, linearise
from covimap.nodes.sfm.geometry.transforms import rotate_back, transform

_EXPLAINED_PX = 4.0  # times a feature's noise; the mapper keeps no observation beyond it


@dataclass(frozen=True)
class Matches:
    """By pair and sampled match, with errors in pixels of a fine feature.

    `rays` (p, 2, SAMPLED, 3) are in the world's frame. `epipolar` is the least by which both must turn to meet.
    `transfer` is how far the point of one side misses the other, or NaN if neither has one.
    """

    rays: np.ndarray
    epipolar: np.ndarray
    transfer: np.ndarray

    @classmethod
    def of(cls, e: Submap) -> "Matches":
        return cls(*_measure(e.pairs, e.intrinsics[e.camera], e.pose, e.centres, e.xyz))

    @cached_property
    def fits(self) -> np.ndarray:
        """By pair and sampled match."""
        return (self.epipolar <= _EXPLAINED_PX) & ~(self.transfer > 2 * _EXPLAINED_PX)

    @cached_property
    def explained(self) -> np.ndarray:
        """By pair, a share."""
        return self.fits.mean(axis=1)

    @cached_property
    def parallax_deg(self) -> np.ndarray:
        """By pair, the median angle between two rays."""
        chords = np.linalg.norm(self.rays[:, 0] - self.rays[:, 1], axis=2)
        return np.degrees(2 * np.arcsin(np.minimum(np.median(chords, axis=1) / 2, 1)))


@kernel
def _measure(
    pairs: Pairs, intrinsics: np.ndarray, pose: np.ndarray, centres: np.ndarray, xyz: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, _, sampled = pairs.points.shape
    rays, epipolar = np.empty((count, 2, sampled, 3)), np.empty((count, sampled))
    transfer = np.full((count, sampled), np.nan)
    for p in range(count):
        i, j = pairs.images[p, 0], pairs.images[p, 1]
        tx, ty, tz = centres[j, 0] - centres[i, 0], centres[j, 1] - centres[i, 1], centres[j, 2] - centres[i, 2]
        for n in range(sampled):
            for side in range(2):
                image, u, v = pairs.images[p, side], pairs.xy[p, side, n, 0], pairs.xy[p, side, n, 1]
                x, y, z = bearing(intrinsics[image], u, v)
                rays[p, side, n, 0], rays[p, side, n, 1], rays[p, side, n, 2] = rotate_back(pose[image], x, y, z)
                point = pairs.points[p, 1 - side, n]
                if point >= 0:
                    x, y, z = transform(pose[image], xyz[point, 0], xyz[point, 1], xyz[point, 2])
                    valid, du, dv, _, _ = linearise(intrinsics[image], x, y, z, u, v)
                    miss = np.sqrt(du * du + dv * dv) / pairs.noise[p, side, n] if valid else 1e4
                    if not miss >= transfer[p, n]:
                        transfer[p, n] = miss
            ax, ay, az = rays[p, 0, n, 0], rays[p, 0, n, 1], rays[p, 0, n, 2]
            bx, by, bz = rays[p, 1, n, 0], rays[p, 1, n, 1], rays[p, 1, n, 2]
            ux, uy, uz = ty * az - tz * ay, tz * ax - tx * az, tx * ay - ty * ax
            vx, vy, vz = ty * bz - tz * by, tz * bx - tx * bz, tx * by - ty * bx
            off = ux * bx + uy * by + uz * bz
            by_a = (vx * vx + vy * vy + vz * vz - off * off) * (pairs.noise[p, 0, n] / intrinsics[i, 0]) ** 2
            by_b = (ux * ux + uy * uy + uz * uz - off * off) * (pairs.noise[p, 1, n] / intrinsics[j, 0]) ** 2
            epipolar[p, n] = abs(off) / np.sqrt(max(by_a + by_b, 1e-300))
    return rays, epipolar, transfer
