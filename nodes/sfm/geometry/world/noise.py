"""Model a GPS receiver's error as a slowly varying bias (a Gauss-Markov process) plus white noise."""

from dataclasses import dataclass, replace

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel

_TIME_CONSTANTS_S = np.array([240.0, 120.0, 60.0, 30.0, 15.0])  # the time constants of the bias that are tried
# An error is predicted from those so many fixes before it, which stand for its whole past (Vecchia 1988).
_LAGS = np.array([17, 9, 5, 3, 2, 1, 0])
_MIN_WHITE = 0.3  # of the stated deviation
_MIN_SHOWN = 1 / 3  # likewise; a weakly constrained model would otherwise follow its positions ever more closely
_WHITE_PER_BIAS = 2.0 ** np.arange(-5, 3)  # the ratios that are tried
_OWN_NOISE_FROM = 10  # fixes; receivers with fewer share one estimate of the noise
_PRECISE_M = 0.5  # a stated deviation that only RTK or other corrections reach
_BEND_TERMS = 6  # of a quadric
_AS_STATED = 2.5  # times the stated deviation
_SIMILARITY_DOF = 7  # degrees of freedom of the similarity that was fitted to the fixes


@dataclass(frozen=True)
class Fixes:
    """Positions `enu` (n, 3) in metres, sorted by `receiver` (n,) and then by `time_s` (n,).

    `stated`, `bias` and `white` (n, 3) are standard deviations, and `lasting_s` (n, 3) is the bias's time constant.
    `shown` (n, 3) is the share of that noise seen in the residuals; the rest may have moved the model as a whole.
    Only the coordinates that are `used` (n, 3) count.
    """

    enu: np.ndarray
    receiver: np.ndarray
    time_s: np.ndarray
    used: np.ndarray
    stated: np.ndarray
    bias: np.ndarray
    white: np.ndarray
    lasting_s: np.ndarray
    shown: np.ndarray

    @classmethod
    def of(cls, enu: np.ndarray, stated: np.ndarray, receiver: np.ndarray, time_s: np.ndarray) -> "Fixes":
        """Return fixes with a first guess at their noise. A coordinate that is not known is NaN."""
        noise = stated, _MIN_WHITE * stated, np.full(enu.shape, _TIME_CONSTANTS_S[0]), np.ones(enu.shape)
        return cls(np.nan_to_num(enu), receiver, time_s.astype(float), np.isfinite(enu), stated, *noise)

    def __len__(self) -> int:
        return len(self.enu)

    def __getitem__(self, rows: np.ndarray) -> "Fixes":
        return Fixes(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Whitening:
    """A sparse whitening matrix. Row m sums the errors of fixes `rows` (m, k) on `axis` (m,), times `weights`."""

    rows: np.ndarray
    axis: np.ndarray
    weights: np.ndarray

    def __call__(self, errors: np.ndarray) -> np.ndarray:
        """Whiten errors (n, 3), or their derivatives (n, 3, ...), to (m, ...)."""
        return np.einsum("mk,mk...->m...", self.weights, errors[self.rows, self.axis[:, None]])


def whitening(fixes: Fixes) -> Whitening:
    rows, weights = zip(*(_predictions(fixes, axis) for axis in range(3)), strict=True)
    return Whitening(np.concatenate(rows), np.repeat(np.arange(3), list(map(len, rows))), np.concatenate(weights))


def _predictions(fixes: Fixes, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `Whitening.rows` and `weights` on one axis. The last column is the fix itself."""
    used = np.flatnonzero(fixes.used[:, axis])
    earlier = np.arange(len(used))[:, None] - _LAGS
    rows = used[earlier.clip(min=0)]
    known = (earlier >= 0) & (fixes.receiver[rows] == fixes.receiver[used, None])
    rows = np.where(known, rows, used[:, None])
    time_s, bias = fixes.time_s[rows], fixes.bias[rows, axis] * known
    apart = np.abs(time_s[:, :, None] - time_s[:, None]) / fixes.lasting_s[used, axis, None, None]
    covariance = bias[:, :, None] * bias[:, None] * np.exp(-apart)
    covariance += fixes.white[rows, axis, None] ** 2 * np.eye(len(_LAGS))
    weights = np.linalg.solve(covariance, np.eye(len(_LAGS))[-1])
    return rows, weights / np.sqrt(weights[:, -1:])


def measured(fixes: Fixes, errors: np.ndarray) -> Fixes:
    """Return the fixes with the noise that best explains the `errors` (n, 3), but never less than is stated.

    Over a few steps the images are far more precise than any receiver, so the errors there are the receiver's own. But
    if a dome or a bend explains all that exceeds a precise receiver's stated noise, the excess is the model's error.
    """
    _, receiver, counts = np.unique(fixes.receiver, return_inverse=True, return_counts=True)
    group = np.where(counts[receiver] >= _OWN_NOISE_FROM, receiver, -1)
    plan = (fixes.enu + errors)[:, :2]  # the model's, which is free of the noise
    errors = errors / np.sqrt(max(1 - _SIMILARITY_DOF / max(fixes.used.sum(), 1), 0.3))
    bias, white, lasting_s, shown = (part.copy() for part in (fixes.bias, fixes.white, fixes.lasting_s, fixes.shown))
    for axes in ([0, 1], [2]):
        if not len(rows := np.flatnonzero(fixes.used[:, axes[0]])):
            continue
        chosen, cells = fixes[rows], np.ix_(rows, np.array(axes))
        noise = _fit_noise(chosen, group[rows], errors[cells] / fixes.stated[cells])
        precise = chosen.stated[:, 0] < _PRECISE_M
        if precise.sum() >= _BEND_TERMS + 2:
            residuals = _without_bend(plan[rows], errors[cells], chosen.stated[:, axes[:1]])
            unbent = _fit_noise(chosen, group[rows], residuals)
            noise = np.where(precise & (unbent[0] <= _AS_STATED), unbent, noise)
        total, ratio, lasting_s[cells] = noise[:, :, None]
        bias[cells] = np.maximum(total, 1) * fixes.stated[cells] / np.hypot(1, ratio)
        white[cells] = np.maximum(ratio * bias[cells], _MIN_WHITE * fixes.stated[cells])
        shown[cells] = np.where(precise[:, None] | (group[rows, None] < 0), 1, total.clip(_MIN_SHOWN, 1))
    return replace(fixes, bias=bias, white=white, lasting_s=lasting_s, shown=shown)


def _without_bend(plan: np.ndarray, errors: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Fit a quadric over `plan` (n, 2) to `errors` (n, a), and return the residuals in `stated` (n, 1) deviations."""
    plan = plan - plan.mean(axis=0)
    x, y = plan.T / max(float(np.abs(plan).max()), 1e-9)
    basis = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y]) / stated
    left = errors / stated - basis @ np.linalg.lstsq(basis, errors / stated)[0]
    return left / np.sqrt(1 - _BEND_TERMS / len(x))


def _fit_noise(fixes: Fixes, group: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the maximum-likelihood noise (3, n) of each fix's `group`, from errors (n, a) in stated deviations.

    That is its deviation over the stated one, the white noise over the bias, and the time constant.
    """
    _, group, counts = np.unique(group, return_inverse=True, return_counts=True)
    lasting_s, ratio = (grid.ravel() for grid in np.meshgrid(_TIME_CONSTANTS_S, _WHITE_PER_BIAS))
    gaps_s = np.where(np.diff(fixes.receiver, prepend=-1), 1e9, np.diff(fixes.time_s, prepend=0.0))
    sums = np.zeros((2, len(counts), len(ratio)))
    for along_axis in errors.T:
        _add_innovations(along_axis.copy(), gaps_s, group, lasting_s, ratio, sums)
    variance, log_spread = sums / (errors.shape[1] * counts[:, None])
    best = np.argmin(np.log(variance + 1e-12) + log_spread, axis=1)[group]
    # A receiver that smooths its track takes small steps, and may yet stray far.
    mean_square = np.bincount(group, np.mean(errors**2, axis=1)) / counts
    total = np.sqrt(np.maximum(variance[group, best] * (1 + ratio[best] ** 2), mean_square[group]))
    return np.array([total, ratio[best], lasting_s[best]])


@kernel
def _add_innovations(
    errors: np.ndarray,
    gaps_s: np.ndarray,
    group: np.ndarray,
    lasting_s: np.ndarray,
    white: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Run a Kalman filter for each kind of noise, with a bias of unit variance.

    `sums` (2, groups, kinds) gets the squares of its innovations over their variances, and the logarithms of those.
    """
    for kind in range(len(white)):
        bias, variance = 0.0, 1.0
        for n in range(len(errors)):
            kept = np.exp(-gaps_s[n] / lasting_s[kind])
            bias, variance = kept * bias, 1 + kept**2 * (variance - 1)
            innovation, spread = errors[n] - bias, variance + white[kind] ** 2
            sums[0, group[n], kind] += innovation**2 / spread
            sums[1, group[n], kind] += np.log(spread)
            bias, variance = bias + variance / spread * innovation, variance * (1 - variance / spread)
