"""A robust prior that an intrinsic parameter is the same in two cameras, which allows the occasional large step."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.problem import PriorResiduals, intrinsic_parameter


@dataclass(frozen=True)
class IntrinsicStepsPrior:
    """The `param` (n,) of each two `cameras` (n, 2) differs by about `deviation` (n,), or by over `tail` times that."""

    cameras: np.ndarray
    param: np.ndarray
    deviation: np.ndarray
    tail: float

    def residuals(self, pose: np.ndarray, intrinsics: np.ndarray, *extra: np.ndarray) -> PriorResiduals:
        values = intrinsics[self.cameras, self.param[:, None]]
        step = (values[:, 1] - values[:, 0]) / self.deviation
        ratio2 = np.maximum((step / self.tail) ** 2, 1e-12)
        shrink = np.sqrt(np.log1p(ratio2) / ratio2)  # so that the residual's square is a Cauchy loss
        value, slope = step * shrink, 1 / ((1 + ratio2) * shrink)
        parameters = intrinsic_parameter(pose, self.cameras, self.param[:, None])
        return PriorResiduals(value, parameters, np.outer(slope / self.deviation, (-1, 1)))
