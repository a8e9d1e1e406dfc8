"""Cameras lie where their receivers say, but for errors that last."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.geometry.adjustment.problem import Residuals, pose_parameter
from covimap.nodes.geometry.transforms import Similarity, centres
from covimap.nodes.geometry.world.noise import Whitening


@dataclass(frozen=True)
class PositionsPrior:
    """The centres of `images` (n,) lie at `enu` (n, 3). The loss on whitened errors is Cauchy's, of scale `tail`."""

    images: np.ndarray
    enu: np.ndarray
    whitening: Whitening
    enu_from_map: Similarity
    tail: float

    def residuals(self, pose: np.ndarray, lens: np.ndarray) -> Residuals:
        poses, world, whiten = pose[self.images], self.enu_from_map, self.whitening
        error = whiten(world.points(centres(poses)) - self.enu)
        ratio2 = np.maximum((error / self.tail) ** 2, 1e-12)
        shrink = np.sqrt(np.log1p(ratio2) / ratio2)  # so that the residual's square is a Cauchy loss
        weights = whiten.weights / ((1 + ratio2) * shrink)[:, None]
        by_shift = -world.scale * world.rotation @ poses[:, :, :3].swapaxes(1, 2)  # a turn leaves the centre in place
        jacobian = weights[:, :, None] * by_shift[whiten.rows, whiten.axis[:, None]]
        parameters = pose_parameter(self.images[whiten.rows, None], np.arange(3, 6))
        return Residuals(error * shrink, parameters.reshape(len(error), -1), jacobian.reshape(len(error), -1))
