"""Terms of lenses lie near what is expected of them."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import Residuals, intrinsic_parameter


@dataclass(frozen=True)
class IntrinsicValuesPrior:
    """Each array is (n,): the `param` of lens `camera` has this mean and standard deviation."""

    camera: np.ndarray
    param: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray) -> Residuals:
        value = (intrinsics[self.camera, self.param] - self.mean) / self.deviation
        return Residuals(
            value, intrinsic_parameter(pose, self.camera, self.param)[:, None], 1 / self.deviation[:, None]
        )
