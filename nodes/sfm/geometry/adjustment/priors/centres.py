"""A prior that camera centres lie at given places of the map's own frame."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import PriorResiduals, pose_parameter
from covimap.nodes.sfm.geometry.transforms import centres


@dataclass(frozen=True)
class CentresPrior:
    """The centres of `frames` (n,) lie at `places` (n, 3), with a standard `deviation` (n,) along each axis."""

    frames: np.ndarray
    places: np.ndarray
    deviation: np.ndarray

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        poses, deviation = pose[self.frames], self.deviation[:, None]
        by_shift = -poses[:, :, :3].swapaxes(1, 2) / deviation[:, :, None]  # a turn leaves the centre in place
        parameters = pose_parameter(self.frames[:, None], np.arange(3, 6)).repeat(3, axis=0)
        return PriorResiduals(((centres(poses) - self.places) / deviation).ravel(), parameters, by_shift.reshape(-1, 3))
