"""How firmly a model's observations hold its poses and focal lengths."""

from dataclasses import dataclass, replace

import numpy as np

from covimap.nodes.sfm.diagnostics.parts import Part, gather
from covimap.nodes.sfm.diagnostics.residuals import LOSS_SCALE, Residuals
from covimap.nodes.sfm.diagnostics.submap import Submap
from covimap.nodes.sfm.geometry.adjustment.covariance import bound_95, deviations
from covimap.nodes.sfm.geometry.adjustment.problem import Problem
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL

_POINTS, _MIN_PER_IMAGE = 6000, 60  # that are sampled, summed over the images and for each


@dataclass(frozen=True)
class Bounds:
    """95% bounds, by image. Of a `focal_px` that is not calibrated it is 0.

    An image that is not solved for has those of the one that it matches best.
    """

    position: np.ndarray
    rotation_deg: np.ndarray
    focal_px: np.ndarray
    spread: float  # the root mean square distance of the cameras from their middle

    @classmethod
    def of(cls, e: Submap, residuals: Residuals) -> "Bounds":
        rows = np.flatnonzero(e.solved)
        part = gather(e, rows, max(_POINTS // len(rows), _MIN_PER_IMAGE), residuals.noise)
        found, stand_in = deviations(_standing_for_all(part, residuals)), _stand_ins(e, rows)
        return cls(
            position=bound_95(found.shift)[stand_in],
            rotation_deg=np.minimum(np.degrees(bound_95(found.turn)), 180)[stand_in],
            focal_px=1.96 * found.of_param(FOCAL)[part.problem.camera][stand_in],
            spread=max(float(np.linalg.norm(e.centres.std(axis=0))), 1e-30),
        )


def _standing_for_all(part: Part, residuals: Residuals) -> Problem:
    """Each sampled point weighs as much as those that it stands for, and no loss takes that for a large error."""
    seen = part.problem.observations
    loss = 1 + (residuals.length[part.observed] * seen.weight / LOSS_SCALE) ** 2
    weight = seen.weight / np.sqrt(loss * part.chance[seen.points])
    return replace(part.problem, observations=seen._replace(weight=weight.astype(np.float32)), loss_scale=1e9)


def _stand_ins(e: Submap, rows: np.ndarray) -> np.ndarray:
    """By image, a place in `rows`. Without a match to any of them, it is that of the next to arrive."""
    place = np.minimum(np.searchsorted(rows, np.arange(len(e))), len(rows) - 1)
    solved = rows[place] == np.arange(len(e))
    pairs = e.pairs.images[np.argsort(e.pairs.matches, kind="stable")]
    pairs = pairs[solved[pairs].sum(axis=1) == 1]
    place[pairs[~solved[pairs]]] = place[pairs[solved[pairs]]]
    return place
