"""Estimate a model's scale from known distances."""

import numpy as np

from covimap.nodes.sfm.geometry.estimators.survey import MIN_DEVIATIONS
from covimap.nodes.sfm.geometry.world.placement import Scale
from covimap.nodes.sfm.mapping.ground_control.marked_points import MarkedPoint
from covimap.protocol.control import Distance, DistanceResidual
from covimap.protocol.quantities import format_length

_MIN_RELATIVE_DEVIATION = 0.004  # covers a tape's error, and the variation of the model's scale from place to place


def estimate_scale(
    model: int, distances: list[Distance], points: list[MarkedPoint]
) -> tuple[Scale | None, list[DistanceResidual]]:
    """Return the scale that most distances in the model agree on, and their residuals, in the model's units."""
    ends, rows, shares = {marked.point.name: marked for marked in points}, [], []
    for distance in distances:
        first, second = ends.get(distance.first), ends.get(distance.second)
        if first is None or second is None or first.xyz is None or second.xyz is None:
            continue
        span = second.xyz - first.xyz
        if (length := float(np.linalg.norm(span))) > 0:
            deviation = np.sqrt(span @ (first.covariance() + second.covariance()) @ span) / length
            if MIN_DEVIATIONS * deviation < length:
                rows.append(DistanceResidual(distance.first, distance.second, distance.metres, "used", model, length))
                shares.append(np.hypot(deviation / length, _MIN_RELATIVE_DEVIATION))
    if not rows:
        return None, []

    log_scales, share = np.log([row.metres / (row.measured_m or 1.0) for row in rows]), np.array(shares)
    agree = np.abs(log_scales[:, None] - log_scales) <= MIN_DEVIATIONS * np.hypot(share[:, None], share)
    used = agree[agree.sum(axis=1).argmax()]
    if 2 * used.sum() <= len(rows):
        spread = np.expm1(np.ptp(log_scales))
        for row in rows:
            row.state, row.measured_m = "unused", None
            row.cause = f"the distances give scales that differ by {spread:.0%}, and most must agree"
        return None, rows
    weights = used / share**2
    log_scale = float(log_scales @ weights / weights.sum())
    for n in np.flatnonzero(~used):
        rows[n].state = "wrong"
        by_others = format_length(rows[n].metres * np.exp(log_scale - log_scales[n]), to_mm=True)
        rows[n].cause = f"the other distances make it {by_others}; it is not used"
    return (float(np.exp(log_scale)), float(weights.sum() ** -0.5)), rows
