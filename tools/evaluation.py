"""Compare estimated poses with the truth. Poses are `cam_from_world` (3, 4), by name."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.transforms import centres

Poses = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Accuracy:
    """`ate` is the RMSE of camera centres after a similarity alignment, in the truth's units.

    A pair's error is the larger of its relative rotation's and its baseline direction's. `auc_3` is the area under
    their cumulative curve up to 3 degrees, in percent; a pair with a missing image counts as wrong.
    """

    posed: int
    ate: float
    median_pair_error_deg: float
    auc_3: float


def position_rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum((align_points(estimate, truth).points(estimate) - truth) ** 2, axis=1))))


def accuracy(estimate: Poses, truth: Poses) -> Accuracy:
    names = [name for name in truth if name in estimate]
    if len(names) < 3:
        return Accuracy(len(names), np.inf, np.inf, 0.0)
    ours, true = np.array([estimate[name] for name in names]), np.array([truth[name] for name in names])
    errors = np.concatenate([_pair_errors_deg(ours[first:], true[first:]) for first in range(len(names) - 1)])
    auc = 100 * np.maximum(1 - errors / 3, 0).sum() / (len(truth) * (len(truth) - 1) / 2)
    return Accuracy(len(names), position_rmse(centres(ours), centres(true)), float(np.median(errors)), float(auc))


def pair_errors_deg(ours: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the error (n, n) of each pair of poses (n, 3, 4), with NaN on the diagonal."""
    errors = np.full((len(ours), len(ours)), np.nan)
    for first in range(len(ours) - 1):
        errors[first, first + 1 :] = errors[first + 1 :, first] = _pair_errors_deg(ours[first:], true[first:])
    return errors


def _pair_errors_deg(ours: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the relative pose error of the first pose with each later one."""
    turns = [poses[1:, :, :3] @ poses[0, :, :3].T for poses in (ours, true)]
    u, v = ((centres(poses[1:]) - centres(poses[0])) @ poses[0, :, :3].T for poses in (ours, true))
    turn = 2 * np.arcsin(np.minimum(np.linalg.norm(turns[0] - turns[1], axis=(1, 2)) / np.sqrt(8), 1))
    return np.degrees(np.maximum(turn, np.arctan2(np.linalg.norm(np.cross(u, v), axis=1), (u * v).sum(axis=1))))
