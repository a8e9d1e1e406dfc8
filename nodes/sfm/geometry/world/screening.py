"""Tell outliers among positions from inliers that the model has drifted away from."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from covimap.nodes.sfm.geometry.world.noise import Fixes

_DEVIATIONS = 4.0  # an inlier's error is within so many stated deviations,
_MEDIANS = 4.5  # or within so many times the median error
_MIN_LIMIT_M = 0.3  # an antenna lies about so far from its camera, and swings round at a turn
_NEIGHBOURS = 4  # on each side of a fix, whose median error it is compared with
_MAX_DRIFT = 0.25  # of the distance from where model and positions agree


def screened(fixes: Fixes, errors: np.ndarray) -> Fixes:
    """Return the fixes without the coordinates whose `errors` (n, 3) are outliers. A false height is dropped alone."""
    used = fixes.used.copy()
    for axes in ([0, 1], [2]):
        rows = np.flatnonzero(used[:, axes[0]] & used[:, 0])
        used[:, axes] = False
        if not len(rows):
            continue
        chosen, error, stated = fixes[rows], errors[rows][:, axes], fixes.stated[rows, axes[0]]
        near = _within_limits(error, stated)
        inliers = near.copy()
        for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(chosen.receiver)) + 1):
            if len(run) > _NEIGHBOURS:
                inliers[run] = _inliers_in_sequence(chosen.enu[run], error[run], stated[run], near[run])
        used[np.ix_(rows[inliers], axes)] = True
    return replace(fixes, used=used)


def _limits(errors: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Return the longest that each of the errors (n, a) may be. The median is lower on one axis than on two."""
    typical = np.median(np.linalg.norm(errors, axis=1) / stated) * (1.5 if errors.shape[1] == 1 else 1.0)
    return np.maximum(stated * max(_DEVIATIONS, _MEDIANS * typical), _MIN_LIMIT_M)


def _within_limits(errors: np.ndarray, stated: np.ndarray) -> np.ndarray:
    return np.linalg.norm(errors, axis=1) <= _limits(errors, stated)


def _inliers_in_sequence(enu: np.ndarray, errors: np.ndarray, stated: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return the inlier mask (n,) of one receiver's fixes. Drift grows slowly from the `near` ones; outliers jump."""
    padded = np.pad(errors, ((_NEIGHBOURS, _NEIGHBOURS), (0, 0)), "reflect")
    trend = np.median(sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=0), axis=-1)
    rows = np.flatnonzero(_within_limits(errors - trend, stated / 2))
    inliers = np.zeros(len(errors), bool)
    steps = np.diff(errors[rows], axis=0)
    jumps = ~_within_limits(steps, stated[rows[1:]] / 2) if len(steps) else np.zeros(0, bool)
    for run in np.split(rows, np.flatnonzero(jumps) + 1):
        if len(agreeing := run[near[run]]):
            after = np.searchsorted(agreeing, run).clip(max=len(agreeing) - 1)
            before = (after - 1).clip(min=0)
            base = agreeing[np.where(agreeing[after] - run <= run - agreeing[before], after, before)]
            drift = np.linalg.norm(errors[run] - errors[base], axis=1)
            inliers[run] = drift <= _MAX_DRIFT * np.linalg.norm(enu[run] - enu[base], axis=1)
    return inliers
