"""How firmly a model's observations hold its poses and focal lengths."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.geometry.adjustment.covariance import Deviations, bound_95, deviations
from covimap.nodes.geometry.cameras.layout import FOCAL
from covimap.nodes.quality.evidence import Evidence
from covimap.nodes.quality.parts import gather

_OBSERVATIONS = 600_000  # at most, unless images would keep fewer than the next; leaving some out widens the bounds
_MIN_PER_IMAGE = 100
_ALL_UP_TO = 200  # images; in a larger model only the keyframes are solved for


@dataclass(frozen=True)
class Bounds:
    """95% bounds, by image. Of a `focal_px` that is not calibrated it is 0.

    Each image has the `deviations` of row `stand_in`: its own, or those of the keyframe that it matches best.
    """

    position: np.ndarray
    rotation_deg: np.ndarray
    focal_px: np.ndarray
    spread: float  # the root mean square distance of the cameras from their middle
    deviations: Deviations
    stand_in: np.ndarray

    @classmethod
    def of(cls, e: Evidence, noise: float) -> "Bounds":
        rows = np.arange(len(e)) if len(e) <= _ALL_UP_TO or e.keyframe.sum() < 2 else np.flatnonzero(e.keyframe)
        part = gather(e, rows, max(_OBSERVATIONS // len(rows), _MIN_PER_IMAGE), noise)
        found, stand_in = deviations(part.problem), _stand_ins(e, rows)
        return cls(
            position=bound_95(found.shift)[stand_in],
            rotation_deg=np.minimum(np.degrees(bound_95(found.turn)), 180)[stand_in],
            focal_px=1.96 * found.of_term(FOCAL)[part.problem.camera][stand_in],
            spread=max(float(np.linalg.norm(e.centres.std(axis=0))), 1e-30),
            deviations=found,
            stand_in=stand_in,
        )


def _stand_ins(e: Evidence, rows: np.ndarray) -> np.ndarray:
    """By image, a place in `rows`. Without a match to any of them, it is that of the next to arrive."""
    place = np.minimum(np.searchsorted(rows, np.arange(len(e))), len(rows) - 1)
    solved = rows[place] == np.arange(len(e))
    pairs = e.pairs.images[np.argsort(e.pairs.matches, kind="stable")]
    pairs = pairs[solved[pairs].sum(axis=1) == 1]
    place[pairs[~solved[pairs]]] = place[pairs[solved[pairs]]]
    return place
