"""Score a submap before and after an edit, on the same evidence.

Reprojection error alone favours a collapsed or a smaller model. So the score counts the verified matches that the poses
leave unexplained, the images that lose their support, and conflicts of visibility.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from covimap.nodes.sfm.diagnostics.diagnostics import COMPARED_PAIRS, Diagnostics
from covimap.nodes.sfm.diagnostics.options import SCORE
from covimap.nodes.sfm.diagnostics.pairs import ImagePairs, PairResiduals, sample_features

Objection = Literal["", "conflicts", "lost images", "unexplained matches"]

_LEAST_NOISE = 0.05  # in units of the features' nominal noise; synthetic matches may have none


@dataclass(frozen=True)
class Score:
    errors: np.ndarray  # by pair and sampled match, in units of the noise; infinite if it is unexplained
    conflicting: bool


class Evidence:
    """The verified pairs among some `images`, and the `disputed` pairs whose surroundings are compared."""

    def __init__(self, diagnostics: Diagnostics, images: np.ndarray, disputed: ImagePairs) -> None:
        scene, members = diagnostics.scene, set(images.tolist())
        self._diagnostics, self._scene = diagnostics, scene
        self._disputed = disputed[:COMPARED_PAIRS]
        self._pairs = [(i, j) for i in images.tolist() for j in scene.pairs[i] if j < i and j in members]
        self._features, self._inliers = sample_features(scene, self._pairs)

    def score(self) -> Score:
        scene, found = self._scene, PairResiduals.of_features(self._scene, self._features)
        first, second = scene.arrays.model[scene.arrays.image[self._features[:, :, 0]]].T
        explained = found.fits & ((first == second) & (first >= 0))[:, None]
        tied = [pair for pair in self._disputed if self._common_points(*pair) >= SCORE.min_shared_points]
        conflicting = self._diagnostics.conflicts(tied).refutes
        return Score(np.where(explained, found.epipolar, np.inf), conflicting)

    def _common_points(self, first: int, second: int) -> int:
        return len(np.intersect1d(self._scene.points([first]), self._scene.points([second]), assume_unique=True))

    def objection(self, old: Score, new: Score, *, splits: bool) -> Objection:
        """Return why the map as it is now, with the `new` score, is worse than it was. Conflicts decide first.

        An edit that `splits` a model may leave images with fewer explained matches, or without a pose until they
        register again. Their pairs are not counted then, and neither are the pairs that the edit has withheld as false.
        """
        if new.conflicting != old.conflicting:
            return "conflicts" if new.conflicting else ""
        scene = self._scene
        if not splits and self._loses_images(old, new):
            return "lost images"
        weights = self._inliers * [
            j in scene.pairs[i] and scene.pending.keys().isdisjoint((i, j)) for i, j in self._pairs
        ]
        explained = old.errors[np.isfinite(old.errors)]
        noise = max(float(np.median(explained)), _LEAST_NOISE) if len(explained) else 1.0
        before, after = (np.log1p(np.minimum(s.errors / noise, SCORE.outlier_error) ** 2) for s in (old, new))
        growth = weights @ (after - before).mean(axis=1)  # of a truncated Cauchy loss, at the noise that the submap had
        return "unexplained matches" if growth > SCORE.max_cost_growth * weights.sum() else ""

    def _loses_images(self, old: Score, new: Score) -> bool:
        ends = np.array(self._pairs, int).ravel()
        by_pair = (self._inliers * np.isfinite(score.errors).mean(axis=1) for score in (old, new))
        before, after = (np.bincount(ends, np.repeat(explained, 2)) for explained in by_pair)
        return bool((after < SCORE.min_kept_matches * before).any())
