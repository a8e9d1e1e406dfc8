"""A barrier that keeps a radial distortion from folding the picture back on itself."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import PriorResiduals, intrinsic_parameter
from covimap.nodes.sfm.geometry.cameras.layout import DISTORTION, FOCAL

# r (1 + k r^2) rises only up to a distorted radius d with k d^2 = -4 / 27. The barrier starts a little before that.
_LEAST = -0.135
_SOFTNESS = 1e-4  # so that thousands of observations cannot push through the margin


@dataclass(frozen=True)
class MonotonicDistortionPrior:
    """The one radial coefficient of each perspective `camera` (n,) must give a ray up to `radius_px` (n,)."""

    camera: np.ndarray
    radius_px: np.ndarray

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        focal, coefficient = intrinsics[self.camera, FOCAL], intrinsics[self.camera, DISTORTION]
        radius2 = (self.radius_px / focal) ** 2
        beyond = np.minimum(coefficient * radius2 - _LEAST, 0)
        slopes = np.column_stack([-2 * coefficient * radius2 / focal, radius2]) * (beyond < 0)[:, None]
        parameters = intrinsic_parameter(pose, self.camera[:, None], np.array([FOCAL, DISTORTION]))
        return PriorResiduals(beyond / _SOFTNESS, parameters, slopes / _SOFTNESS)
