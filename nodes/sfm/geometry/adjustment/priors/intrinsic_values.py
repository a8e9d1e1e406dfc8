"""A normal prior on intrinsic parameters."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import PriorResiduals, intrinsic_parameter


@dataclass(frozen=True)
class IntrinsicValuesPrior:
    """Each array is (n,): the `param` of `camera` has this mean and standard deviation."""

    camera: np.ndarray
    param: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        value = (intrinsics[self.camera, self.param] - self.mean) / self.deviation
        parameters = intrinsic_parameter(pose, self.camera, self.param)
        return PriorResiduals(value, parameters[:, None], 1 / self.deviation[:, None])
