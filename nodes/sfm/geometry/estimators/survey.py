"""Split the differences between a survey and a model into false coordinates, survey noise, and a bend of the model.

Noise is independent from point to point, and a bend is a smooth field. Their sizes are found by restricted maximum
likelihood, for the ground plan and for the height: the two parts.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from covimap.nodes.sfm.geometry.transforms import by_similarity

MIN_DEVIATIONS = 5.0  # nothing nearer is called false
_FALSE_ALARMS = 1e-3
_PRIOR_DOF = 3  # degrees of freedom that the stated accuracy counts for, beside the residuals
_USUAL_BEND = 1e-3  # of the points' reach from their middle; a point is not blamed for so little
_BEND_LENGTH = 0.8  # likewise
_SURE_GAIN = 10.0  # in twice the log likelihood, for a bend to be believed
_ROUNDS = 12
_PART = np.array([0, 0, 1])  # by axis
_FREE = 1e-3  # the weight, over their reach, on a degree of freedom of the similarity that the points leave open


class Agreement(NamedTuple):
    """By part: which points are `true` (n, 2) bool, the survey's standard `deviation`, and if the model is `bent`."""

    true: np.ndarray
    deviation: np.ndarray
    bent: np.ndarray


class _Variances(NamedTuple):
    """Variances by part, and twice the negative log likelihood."""

    noise: np.ndarray
    bend: np.ndarray
    cost: float


def compare(enu: np.ndarray, errors: np.ndarray, known: np.ndarray, accuracy: float) -> Agreement:
    """Return which surveyed coordinates are true, how noisy they are, and whether the model is bent.

    Points lie at `enu` (n, 3), off the survey by `errors` after a robust similarity; NaN where it has no height.
    `known` (n, 3) are the deviations that their marks leave. In a forward search from the majority that fits best, each
    coordinate joins once those before it predict it. So several false ones cannot hide each other.
    """
    given, errors = np.isfinite(errors[:, 1:]), np.nan_to_num(errors)
    field = _ErrorField(enu, errors, known, accuracy)
    sizes = np.column_stack([np.hypot(errors[:, 0], errors[:, 1]), np.abs(errors[:, 2])])
    rank = _ranks(np.where(given, sizes, np.inf))
    true = given & (rank < np.maximum(given.sum(axis=0) // 2 + [1, 2], [3, 4]))
    while True:
        believed = true & true[:, :1]
        used = believed[:, _PART].ravel()
        found, dof = field.select_model(used), np.maximum(believed.sum(axis=0) * np.array([2, 1]) - [4, 3], 0)
        limit = np.maximum([2, 1] * fdtri([2, 1], dof + _PRIOR_DOF, 1 - _FALSE_ALARMS), MIN_DEVIATIONS**2)
        if not (joining := given & ~true & (field.chi_square(used, found) <= limit)).any():
            return Agreement(believed, np.sqrt(found.noise), found.bend > 0)
        first = _ranks(np.where(joining, rank, len(enu))) <= joining.sum(axis=0) // 4
        true |= joining & first  # not all at once: a few points predict almost anything


def _ranks(values: np.ndarray) -> np.ndarray:
    return values.argsort(axis=0, kind="stable").argsort(axis=0)


class _ErrorField:
    """The errors as one vector, of which `used` (3n,) bool picks rows."""

    def __init__(self, enu: np.ndarray, errors: np.ndarray, known: np.ndarray, accuracy: float) -> None:
        arms = enu - enu.mean(axis=0)
        self._reach = max(float(np.linalg.norm(arms, axis=1).max()), 1e-9)
        arms /= self._reach
        self._similarity = by_similarity(arms).reshape(-1, 7)
        nearness = np.exp(-np.sum((arms[:, None] - arms) ** 2, axis=2) / (2 * _BEND_LENGTH**2))
        self._smooth, self._part = np.kron(nearness, np.eye(3)), np.tile(_PART, len(enu))
        self._errors, self._known, self._least = errors.ravel(), known.ravel() ** 2, accuracy**2

    def select_model(self, used: np.ndarray) -> _Variances:
        """Return the likeliest variances. A part has a bend only if noise alone explains it far worse."""
        best = self._fit_variances(used, np.zeros(2, bool))
        for part in np.eye(2, dtype=bool):
            if (best.noise[part] > self._least).all():
                bent = self._fit_variances(used, (best.bend > 0) | part)
                best = bent if bent.cost < best.cost - _SURE_GAIN else best
        return best

    def chi_square(self, used: np.ndarray, sizes: _Variances) -> np.ndarray:
        """Return the chi-square (n, 2) of each unused part of a point, as the used ones predict it."""
        whole = self._covariance(sizes.noise, np.maximum(sizes.bend, (_USUAL_BEND * self._reach) ** 2))
        weight, of_similarity, projected, _ = self._solve(whole, used)
        design, errors, cross = self._similarity, self._errors[used], whole[:, used]
        left = self._errors - design @ of_similarity @ design[used].T @ weight @ errors - cross @ projected @ errors
        free = design - cross @ weight @ design[used]
        variance = whole.diagonal() - np.sum(cross @ weight * cross, axis=1) + np.sum(free @ of_similarity * free, 1)
        squares = (left**2 / np.maximum(variance, self._least)).reshape(-1, 3)
        return np.column_stack([squares[:, :2].sum(axis=1), squares[:, 2]])

    def _covariance(self, noise: np.ndarray, bend: np.ndarray) -> np.ndarray:
        return np.diag(noise[self._part] + self._known) + bend[self._part] * self._smooth

    def _solve(self, whole: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the weights, the similarity's covariance, the weights of what it leaves, and the log determinants."""
        covariance, design = whole[np.ix_(used, used)], self._similarity[used]
        weight = np.linalg.inv(covariance)
        weighted = weight @ design
        normal = design.T @ weighted + _FREE / self._reach**2 * np.eye(7)
        of_similarity = np.linalg.pinv(normal, 1e-15, hermitian=True)
        volume = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(normal)[1]
        return weight, of_similarity, weight - weighted @ of_similarity @ weighted.T, float(volume)

    def _fit_variances(self, used: np.ndarray, bent: np.ndarray) -> _Variances:
        errors, part, smooth = self._errors[used], self._part[used], self._smooth[np.ix_(used, used)]
        start = np.bincount(part, errors**2, 2) / np.maximum(np.bincount(part, minlength=2), 1) + self._least
        noise, bend = start, start * bent
        for _ in range(_ROUNDS):
            *_, projected, volume = self._solve(self._covariance(noise, bend), used)
            pull = projected @ errors
            found = _Variances(noise, bend, volume + float(errors @ pull))
            dof = np.bincount(part, projected.diagonal() * (noise[part] + self._known[used]), 2)
            noise = noise * _ratio(part, pull**2, projected.diagonal()) * (dof > 1e-3)
            noise = np.maximum(noise, self._least)
            bend = bend * _ratio(part, pull * (smooth @ pull), np.sum(projected * smooth, axis=1))
        return found


def _ratio(part: np.ndarray, seen: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.bincount(part, seen, 2).clip(min=0) / np.bincount(part, expected, 2).clip(min=1e-30)
