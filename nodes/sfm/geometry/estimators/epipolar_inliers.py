"""Find the epipolar inliers of a pair's matches, using what is known of the two cameras' lens models.

Only what the user or the file says counts. The mapper's estimates would make the matches depend on the clock.
"""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.sfm.geometry.estimators.epipolar_rays import Rays, grown_errors, ray_inliers
from covimap.nodes.sfm.geometry.estimators.fundamental import epipolar_inliers
from covimap.nodes.sfm.geometry.transforms import unit
from covimap.protocol.cameras import FISHEYE, PANORAMA, Camera
from covimap.protocol.messages import Lens

_WIDTHS_DEG = (150, 120, 185)  # of the equidistant lenses tried for an unknown one, over the longer side
_MIN_GAIN = 0.1  # of the inliers, for a guessed fisheye to replace the pinhole
_MIN_GAINED = 20
_TIGHTER = 0.5  # of the pinhole's median error


@dataclass(frozen=True)
class MatchedPixels:
    """One image's pixels (n, 2) of the matches. It was described in pixels `reduction` times as large."""

    xy: np.ndarray
    reduction: float
    lens: Lens

    def of(self, rows: np.ndarray) -> "MatchedPixels":
        return MatchedPixels(self.xy[rows], self.reduction, self.lens)

    @property
    def bent(self) -> bool:
        return self.lens.camera is not None and not optics.is_pinhole(self.lens.camera)

    @property
    def may_be_panorama(self) -> bool:
        lens = self.lens
        return lens.camera is None and not lens.model and lens.width == 2 * lens.height > 0

    def rays(self, camera: Camera | None) -> Rays:
        """Return the rays through `camera`, or without one through a pinhole, whose focal length the fit absorbs."""
        if camera is None:
            focal = float(max(self.lens.width, self.lens.height) or np.abs(self.xy).max() + 1)
            centred = self.xy - (self.lens.width / 2, self.lens.height / 2)
            return Rays(unit(np.column_stack([centred, np.full(len(centred), focal)])), focal / self.reduction)
        return Rays(optics.rays(camera, self.xy), optics.focal_lengths(camera).mean() / self.reduction)

    def as_panorama(self) -> Rays:
        lens = self.lens
        return self.rays(Camera(PANORAMA, (lens.width, lens.height)) if self.may_be_panorama else lens.camera)

    def as_fisheye(self, width_deg: float) -> Rays:
        lens = self.lens
        if lens.camera is not None:
            return self.rays(lens.camera)
        focal = max(lens.width, lens.height) / np.radians(width_deg)
        plane = (self.xy - (lens.width / 2, lens.height / 2)) / focal
        angle = np.hypot(*plane.T)
        return Rays(np.column_stack([plane * np.sinc(angle / np.pi)[:, None], np.cos(angle)]), focal / self.reduction)


@dataclass(frozen=True)
class EpipolarInliers:
    """A mask (n,) of the matches, and the first image's described pixels to the radian if they were taken as rays."""

    inliers: np.ndarray
    focal_px: float = np.inf

    def __len__(self) -> int:
        return int(np.count_nonzero(self.inliers))


def find_inliers(a: MatchedPixels, b: MatchedPixels, max_error_px: float, seed: int = 0) -> EpipolarInliers:
    """Return the inliers of the best epipolar geometry, trying a panorama or a fisheye where the model is unknown."""

    def as_rays(first: Rays, second: Rays) -> EpipolarInliers:
        return EpipolarInliers(ray_inliers(first, second, max_error_px, seed), first.focal_px)

    if a.bent or b.bent:
        best = as_rays(a.rays(a.lens.camera), b.rays(b.lens.camera))
    else:
        best = EpipolarInliers(epipolar_inliers(a.xy / a.reduction, b.xy / b.reduction, max_error_px, seed))
    if a.may_be_panorama or b.may_be_panorama:
        best = max(best, as_rays(a.as_panorama(), b.as_panorama()), key=len)
    unknown = [side.lens for side in (a, b) if side.lens.camera is None]
    if unknown and all(lens.width and lens.model in ("", FISHEYE) for lens in unknown):
        best = _try_fisheye(a, b, best, max_error_px)
    return best


def _try_fisheye(a: MatchedPixels, b: MatchedPixels, plain: EpipolarInliers, max_error_px: float) -> EpipolarInliers:
    """Return a fisheye's inliers if they are clearly more, else `plain`. Most pairs take at most two linear fits."""
    enough = len(plain) + max(_MIN_GAINED, _MIN_GAIN * len(plain))
    if len(plain) < _MIN_GAINED or enough > len(plain.inliers):
        return plain
    sides = a.as_fisheye(_WIDTHS_DEG[0]), b.as_fisheye(_WIDTHS_DEG[0])
    if (grown_errors(*sides, plain.inliers, max_error_px, rounds=2) < max_error_px).sum() <= len(plain):
        return plain
    best, least = plain, np.inf
    for width in _WIDTHS_DEG:
        sides = a.as_fisheye(width), b.as_fisheye(width)
        errors = grown_errors(*sides, best.inliers, max_error_px)
        best = max(best, EpipolarInliers(errors < max_error_px, sides[0].focal_px), key=len)
        least = min(least, np.median(errors[plain.inliers]))
    if len(best) < enough:
        return plain
    # A false lens can also gain, by a loose compromise between two things that move. The true one fits more tightly.
    sides = a.rays(a.lens.camera), b.rays(b.lens.camera)
    straight = (grown_errors(*sides, start.inliers, max_error_px)[plain.inliers] for start in (plain, best))
    return best if least < _TIGHTER * min(map(np.median, straight)) else plain
