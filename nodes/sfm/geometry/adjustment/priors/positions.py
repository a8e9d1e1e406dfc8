"""A prior that camera centres lie at their GNSS positions, whose errors are correlated in time."""

from dataclasses import dataclass, replace

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import PriorResiduals, pose_parameter
from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.geometry.world.noise import Fixes, Whitening, whitening
from covimap.nodes.sfm.geometry.world.placement import TAIL

# The errors of an image's features are far from independent: over a long way, a model drifts as if it had only so many.
_INDEPENDENT_OBSERVATIONS = 25
_CLOSE_M = 0.1  # positions that are finer than this also act between neighbours, where images are as good as they seem


@dataclass(frozen=True)
class PositionsPrior:
    """The centres of `images` (n,) lie at `enu` (n, 3). The loss is Cauchy's, times `weight` (m,) squared."""

    images: np.ndarray
    enu: np.ndarray
    whitening: Whitening
    enu_from_map: Similarity
    weight: np.ndarray

    @classmethod
    def of(cls, images: np.ndarray, fixes: Fixes, enu_from_map: Similarity, observations: float) -> "PositionsPrior":
        """Return the prior for a problem that has so many `observations` an image."""
        shown = replace(fixes, bias=fixes.bias * fixes.shown, white=fixes.white * fixes.shown)
        whiten = whitening(shown)
        noise_m = np.hypot(shown.bias, shown.white)[whiten.rows[:, -1], whiten.axis]
        weight = np.minimum(noise_m / _CLOSE_M, np.sqrt(observations / _INDEPENDENT_OBSERVATIONS)).clip(min=1)
        return cls(images, fixes.enu, whiten, enu_from_map, weight)

    def select(self, rows: slice) -> "PositionsPrior":
        """Return the prior of some of the whitened errors. The costs of such parts add up to that of the whole."""
        whiten = Whitening(self.whitening.rows[rows], self.whitening.axis[rows], self.whitening.weights[rows])
        return replace(self, whitening=whiten, weight=self.weight[rows])

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        """Return reweighted errors, and one constant that completes the loss. Steps on its root would overshoot."""
        poses, world, whiten = pose[self.images], self.enu_from_map, self.whitening
        error = whiten(world.points(centres(poses)) - self.enu)
        ratio2 = (error / TAIL) ** 2
        shrink = self.weight / np.sqrt(1 + ratio2)
        rest = TAIL**2 * np.sum(self.weight**2 * np.log1p(ratio2) - ratio2 * shrink**2)
        by_shift = -world.scale * world.rotation @ poses[:, :, :3].swapaxes(1, 2)  # a turn leaves the centre in place
        jacobian = (whiten.weights * shrink[:, None])[:, :, None] * by_shift[whiten.rows, whiten.axis[:, None]]
        jacobian = jacobian.reshape(len(error), -1)
        parameters = pose_parameter(self.images[whiten.rows, None], np.arange(3, 6)).reshape(len(error), -1)
        return PriorResiduals(
            np.append(error * shrink, np.sqrt(max(rest, 0.0))),
            np.vstack([parameters, parameters[0]]),
            np.vstack([jacobian, np.zeros_like(jacobian[0])]),
        )
