"""A model's scale from known distances."""

import numpy as np

from covimap.nodes.sfm.geometry.estimators.survey import MIN_DEVIATIONS
from covimap.nodes.sfm.mapping.ground_control.readings import Reading
from covimap.protocol.control import Distance, DistanceResidual
from covimap.protocol.quantities import format_length

_LEAST_SHARE = 0.004  # a deviation: of a tape, and of the model's scale from place to place

Scale = tuple[float, float]  # metres for a unit of the model, and their deviation as a share


def judge_distances(
    model: int, distances: list[Distance], readings: list[Reading]
) -> tuple[Scale | None, list[DistanceResidual]]:
    """Of those that have both ends in the model. Their `measured_m` is in the model's units."""
    ends, rows, shares = {reading.point.name: reading for reading in readings}, [], []
    for distance in distances:
        first, second = ends.get(distance.first), ends.get(distance.second)
        if first is None or second is None or first.xyz is None or second.xyz is None:
            continue
        span = second.xyz - first.xyz
        if (length := float(np.linalg.norm(span))) > 0:
            deviation = np.sqrt(span @ (first.covariance() + second.covariance()) @ span) / length
            if MIN_DEVIATIONS * deviation < length:
                rows.append(DistanceResidual(distance.first, distance.second, distance.metres, "used", model, length))
                shares.append(np.hypot(deviation / length, _LEAST_SHARE))
    if not rows:
        return None, []

    logs, share = np.log([row.metres / (row.measured_m or 1.0) for row in rows]), np.array(shares)
    agree = np.abs(logs[:, None] - logs) <= MIN_DEVIATIONS * np.hypot(share[:, None], share)
    used = agree[agree.sum(axis=1).argmax()]
    if 2 * used.sum() <= len(rows):
        for row in rows:
            row.state, row.measured_m = "unused", None
            row.cause = f"the distances give scales that differ by {np.expm1(np.ptp(logs)):.0%}, and most must agree"
        return None, rows
    weights = used / share**2
    log = float(logs @ weights / weights.sum())
    for n in np.flatnonzero(~used):
        rows[n].state = "wrong"
        by_others = format_length(rows[n].metres * np.exp(log - logs[n]), to_mm=True)
        rows[n].cause = f"the other distances make it {by_others}; it is not used"
    return (float(np.exp(log)), float(weights.sum() ** -0.5)), rows
