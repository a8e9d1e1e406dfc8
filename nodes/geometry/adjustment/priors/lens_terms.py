"""Terms of lenses lie near what is expected of them."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.geometry.adjustment.problem import Residuals, lens_parameter


@dataclass(frozen=True)
class LensTermsPrior:
    """Each array is (n,): the `term` of lens `camera` has this mean and standard deviation."""

    camera: np.ndarray
    term: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    def residuals(self, pose: np.ndarray, lens: np.ndarray) -> Residuals:
        value = (lens[self.camera, self.term] - self.mean) / self.deviation
        return Residuals(value, lens_parameter(pose, self.camera, self.term)[:, None], 1 / self.deviation[:, None])
