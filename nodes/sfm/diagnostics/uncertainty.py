"""How firmly a model's observations hold its poses and focal lengths."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covimap.nodes.sfm.diagnostics.parts import Part, gather
from covimap.nodes.sfm.diagnostics.residuals import LOSS_SCALE, Residuals
from covimap.nodes.sfm.diagnostics.submap import Submap
from covimap.nodes.sfm.geometry.adjustment.covariance import Considered, bound_95, consider
from covimap.nodes.sfm.geometry.adjustment.priors.intrinsic_values import IntrinsicValuesPrior
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Problem
from covimap.nodes.sfm.geometry.cameras import fisheye, perspective
from covimap.nodes.sfm.geometry.cameras.layout import ASPECT, CX, CY, DISTORTION, FOCAL, KIND
from covimap.nodes.sfm.geometry.cameras.models import MODELS
from covimap.nodes.sfm.geometry.estimators.sampling import evenly
from covimap.nodes.sfm.geometry.shapes import pair_changes_deg

_POINTS, _MIN_PER_IMAGE = 6000, 60  # that are sampled, summed over the images and for each


# How far real cameras depart from a model that lacks these parameters: shares of the focal length, of the longer side,
# and coefficients. They are what calibrations of ordinary lenses lead one to expect, and were not fitted.
_LACKING = {FOCAL: 0.003, ASPECT: 0.001, CX: 0.005, CY: 0.005, DISTORTION: 0.02, DISTORTION + 1: 0.05}
_LACKING_BY_MODEL = {
    perspective: _LACKING | {perspective.P1: 0.001, perspective.P2: 0.001, perspective.K3: 0.05},
    fisheye: _LACKING | {fisheye.K3: 0.02},
}
_MIN_GROUP_IMAGES = 3  # what a smaller group's model lacks is one of the errors that its images' features share
# A feature slides over its surface as the view changes, and the poses take that up without a trace. The factors for it
# were measured on rendered scenes; the one for positions on those with wide baselines.
_UNSEEN_TURN, _UNSEEN_SHIFT = 1.5, 3.75
_LINEAR_SHORTFALL = 1.5  # one step under a robust loss and priors goes only part of the way
_DRAWS, _COMPARED_IMAGES, _CAP_DEG = 16, 40, 10.0


@dataclass(frozen=True)
class Bounds:
    """95% bounds from independent noise, by image. Of a `focal_px` that is not calibrated it is 0.

    An image that is not solved for has those of the one that it matches best. `lacking_gain` is the share of the
    squared error that the parameters which the camera models lack would remove.
    """

    position: np.ndarray
    rotation_deg: np.ndarray
    focal_px: np.ndarray
    spread: float  # the root mean square distance of the cameras from their middle
    lacking_gain: float
    _considered: Considered
    _pose: np.ndarray
    _stand_in: np.ndarray
    _in_streams: bool

    @classmethod
    def of(cls, e: Submap, residuals: Residuals, solved: np.ndarray) -> "Bounds":
        """`solved` (n,) bool chooses the images of the linear system. With fewer, the bounds are wider."""
        rows = np.flatnonzero(solved)
        part = gather(e, rows, max(_POINTS // len(rows), _MIN_PER_IMAGE), residuals.noise)
        found, stand_in = consider(*_with_lacking(e, rows, _standing_for_all(part, residuals))), _stand_ins(e, rows)
        return cls(
            bound_95(found.held.shift)[stand_in],
            np.minimum(np.degrees(bound_95(found.held.turn)), 180)[stand_in],
            1.96 * found.held.of_param(FOCAL)[part.problem.camera][stand_in],
            max(float(np.linalg.norm(e.centres.std(axis=0))), 1e-30),
            found.gain / max(2 * float(np.sum(1 / part.chance[part.problem.observations.points])), 1.0),
            found,
            e.pose[rows],
            stand_in,
            bool(np.mean(e.stream > 0) > 0.5),
        )

    def widened(self, dispersion: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the reported bounds of position, rotation in degrees and focal length.

        They allow for what the camera models lack, and for errors whose variance is `dispersion` times that of chance.
        """
        free, step, widening = self._considered.free, self._considered.step, np.sqrt(dispersion)
        position, rotation = (
            np.hypot(
                unseen * widening * bound_95(noise), _LINEAR_SHORTFALL / widening * np.linalg.norm(bias, axis=(1, 2))
            )
            for unseen, noise, bias in ((_UNSEEN_SHIFT, free.shift, step.shift), (_UNSEEN_TURN, free.turn, step.turn))
        )
        rotation_deg = np.minimum(np.degrees(rotation), 180)
        return position[self._stand_in], rotation_deg[self._stand_in], _UNSEEN_TURN * widening * self.focal_px

    def noise_deg(self, dispersion: float, *, lacking: bool = False) -> float:
        """Return the mean error of a relative pose that noise would leave, also if the `lacking` terms were free."""
        found = self._considered.free if lacking else self._considered.held
        draws = np.random.default_rng(0).standard_normal((found.turn.shape[2], _DRAWS))
        return (
            _UNSEEN_TURN * float(np.sqrt(dispersion)) * self._mean_change_deg(found.turn @ draws, found.shift @ draws)
        )

    @cached_property
    def lacking_deg(self) -> float:
        """The mean change of a relative pose if the camera models got the parameters that they lack."""
        return self._mean_change_deg(self._considered.step.turn, self._considered.step.shift)

    def _mean_change_deg(self, turn: np.ndarray, shift: np.ndarray) -> float:
        """Of columns (n, 3, k). Nobody needs the direction between two near frames, so theirs counts for less."""
        rows = evenly(len(self._pose), _COMPARED_IMAGES)
        least = self.spread * self._in_streams
        changes = [
            pair_changes_deg(self._pose[rows], turn[rows, :, k], shift[rows, :, k], least) for k in range(turn.shape[2])
        ]
        count = len(changes[0])
        return float(np.minimum(changes, _CAP_DEG).sum()) / (len(changes) * max(count * (count - 1), 1))


def _with_lacking(e: Submap, rows: np.ndarray, problem: Problem) -> tuple[Problem, np.ndarray]:
    """Return the problem with each group's lacking parameters free under their priors, and a mask of those."""
    cameras, first = np.unique(e.camera[rows], return_index=True)
    group, owner, deviation = e.group[rows[first]], problem.owner.copy(), np.zeros(problem.owner.shape)
    sizes = np.bincount(e.group[rows])
    for row, intrinsics in enumerate(problem.intrinsics):
        lacking = (
            _LACKING_BY_MODEL.get(MODELS[int(intrinsics[KIND])], {}) if sizes[group[row]] >= _MIN_GROUP_IMAGES else {}
        )
        deviation[row, list(lacking)] = list(lacking.values())
        deviation[row, FOCAL] *= intrinsics[FOCAL]
        deviation[row, [CX, CY]] *= max(e.calibrations[cameras[row]].width, e.calibrations[cameras[row]].height)
    lacks = (deviation > 0) & (owner == FIXED)
    for number in np.unique(group[lacks.any(axis=1)]):
        members = lacks & (group == number)[:, None]
        owner = np.where(members, members.argmax(axis=0), owner)
    at = np.nonzero(lacks & (owner == np.arange(len(owner))[:, None]))
    priors = [IntrinsicValuesPrior(at[0], at[1], problem.intrinsics[at], deviation[at])] if lacks.any() else []
    return replace(problem, owner=owner, priors=[*problem.priors, *priors]), lacks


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
