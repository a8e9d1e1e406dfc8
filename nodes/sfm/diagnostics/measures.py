"""All that is measured of one model, each at most once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covimap.nodes.sfm.diagnostics.graph import Cut, Graph
from covimap.nodes.sfm.diagnostics.pairs import PairResiduals
from covimap.nodes.sfm.diagnostics.refits import Refit, refit
from covimap.nodes.sfm.diagnostics.residuals import Pattern, Residuals
from covimap.nodes.sfm.diagnostics.skeleton import skeleton
from covimap.nodes.sfm.diagnostics.submap import Submap, mean_by
from covimap.nodes.sfm.diagnostics.uncertainty import Bounds

_WINDOW = 32  # keyframes that are refitted together; the work grows with the cube
_MAX_WINDOWS = 40
_MAX_SOLVED = 1000  # images of the covariance, if that many suffice
_POINTS, _MIN_PER_IMAGE = 5000, 100  # that are refitted, summed over the images and for each


@dataclass(frozen=True)
class Measures:
    e: Submap

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals.of(self.e)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of(self.e, self.residuals)

    @cached_property
    def matches(self) -> PairResiduals:
        e, images = self.e, self.e.pairs.images
        return PairResiduals.of(e.pairs, e.pose[images], e.intrinsics[e.camera[images]], e.xyz)

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds.of(self.e, self.residuals, skeleton(self.e.observations, self.e.solved, _MAX_SOLVED))

    @cached_property
    def graph(self) -> Graph:
        return Graph.of(self.e, self.matches.explained)

    @cached_property
    def cuts(self) -> list[Cut]:
        return self.graph.cuts(self.e, least=2)

    @cached_property
    def refits(self) -> list[list[Refit]]:
        """By window, under each freedom."""
        windows = self.graph.windows(self.e.solved, _WINDOW)
        per_image, noise = max(_POINTS // int(self.e.solved.sum()), _MIN_PER_IMAGE), self.residuals.noise
        found = (refit(self.e, rows, per_image, noise) for rows in windows[:: 1 + len(windows) // _MAX_WINDOWS])
        return [window for window in found if window]

    @cached_property
    def dispersion(self) -> float:
        """The factor on the variances of the `bounds`, which hold for independent errors.

        A detector's errors are alike across a picture, and push a pose more than chance would. They push a lens of
        each image's own as much, and there it can be measured.
        """
        return float(np.median([window[-1].dispersion for window in self.refits])) if self.refits else 1.0

    def by_image(self, by_pair: np.ndarray) -> np.ndarray:
        """The mean over each image's matches."""
        pairs = self.e.pairs
        return mean_by(pairs.images.ravel(), np.repeat(by_pair, 2), len(self.e), np.repeat(pairs.matches, 2))
