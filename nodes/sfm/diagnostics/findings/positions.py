"""Models whose shape the images' GPS positions contradict."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import worst_first
from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.scene.options import PositionOptions
from covimap.protocol.quality import Finding
from covimap.protocol.quantities import format_length
from covimap.protocol.world import to_enu

_MIN_POSITIONS = 6
_DEVIATIONS = 4.0  # stated ones; receivers flatter themselves
_LEAST_M = 0.25  # an antenna lies about so far from its camera
_OFF_SHARE = 0.3  # of the positions; fewer are more likely the receiver's fault
_BAD = 5.0  # times the limit
_ROUNDS = 4
# A bend or a fold changes little over a small part of a survey. A receiver's errors, though filtered, do.
_LAGS_PER_SURVEY, _MAX_LAG, _SMOOTH = (
    16,
    4,
    2.0,
)  # the last is the ratio of errors to their scatter from which they are smooth
_BOWL_POSITIONS = 15
_BOWL_EXPLAINS = 0.7  # of the variance of the errors in height
_BOWL_SLOPE = 0.005  # its depth over its radius
_AREA = 0.3  # the narrower extent of a survey over the wider


def find(m: Measures) -> Iterator[Finding]:
    e, usual = m.e, PositionOptions()
    known = {
        position.coordinates[:2]: (row, position)
        for row, photo in enumerate(e.photos)
        if (position := photo.position())
    }
    if len(known) < _MIN_POSITIONS:  # a receiver repeats a position while it has no new one
        return
    rows, positions = np.array([row for row, _ in known.values()]), [position for _, position in known.values()]
    geodetic = np.array([position.coordinates for position in positions], float)
    heights = np.isfinite(geodetic[:, 2])
    latitude, longitude = np.quantile(geodetic[:, :2], 0.5, axis=0, method="lower").tolist()
    enu = to_enu(geodetic, (latitude, longitude, float(np.median(geodetic[heights, 2])) if heights.any() else 0.0))
    across = np.array([position.horizontal_m or usual.horizontal_m for position in positions])
    up = np.array(
        [
            p.vertical_m or level * usual.vertical_m / usual.horizontal_m
            for p, level in zip(positions, across, strict=True)
        ]
    )
    limits = np.maximum(_DEVIATIONS * np.column_stack([across, across, np.where(heights, up, np.inf)]), _LEAST_M)

    trusted = np.argsort(np.linalg.norm(enu - np.median(enu, axis=0), axis=1))[: int(0.8 * len(rows)) + 1]
    for _ in range(_ROUNDS):
        errors = align_points(e.centres[rows[trusted]], enu[trusted]).points(e.centres[rows]) - enu
        misfit = np.linalg.norm(errors / limits, axis=1)
        trusted = np.flatnonzero(misfit <= max(1.0, 2 * np.median(misfit)))
    used = np.intersect1d(trusted, np.flatnonzero(heights))
    if depth_m := _bowl(enu[used], errors[used, 2]):
        message = (
            f"against the GPS heights the map is a {'bowl' if depth_m > 0 else 'dome'}, by "
            f"{format_length(abs(depth_m))} from middle to rim, as happens to flat ground when the lens model is "
            "wrong; add tilted views, or map the images again into a new map, where their positions hold it"
        )
        yield e.finding("bowl", "doubtful", message, rows[used[np.argsort(-np.abs(errors[used, 2]), kind="stable")]])
        return
    if not len(off := worst_first(misfit, 1)):
        return
    apart_m = np.median(np.linalg.norm(errors[off], axis=1))
    facts = (
        f"{len(off)} of {len(rows)} cameras lie {format_length(apart_m)} from their "
        f"GPS positions, which should be good to {format_length(np.median(across[off]))}"
    )
    if (scatter := _scatter(errors / limits)) > np.median(misfit) / _SMOOTH and len(off) >= _OFF_SHARE * len(rows):
        cause = f"they scatter by {format_length(scatter * np.median(limits[:, 0]))} within a few photos"
        yield e.finding("gps_disagrees", "good", f"{facts}; {cause}, so the receiver is at fault", rows[off])
    elif len(off) < _OFF_SHARE * len(rows):
        yield e.finding("gps_disagrees", "good", f"{facts}; check their positions and their poses", rows[off])
    else:
        message = f"{facts}; the map is bent or folded, unless the positions are wrong or less accurate than they claim"
        yield e.finding("gps_disagrees", "bad" if np.median(misfit) > _BAD else "doubtful", message, rows[off])


def _scatter(errors: np.ndarray) -> float:
    """Return the part of the errors (n, 3), in the order of the photos, that changes within a few of them."""
    if not (lag := min(len(errors) // _LAGS_PER_SURVEY, _MAX_LAG)):
        return 0.0
    second_differences = errors[2 * lag :] - 2 * errors[lag:-lag] + errors[: -2 * lag]
    return float(np.median(np.linalg.norm(second_differences, axis=1)) / np.sqrt(6))


def _bowl(enu: np.ndarray, too_high: np.ndarray) -> float:
    """By how much errors in height rise towards the rim, or 0. A receiver drifts with time, and not with the radius.

    So this shows in positions of any stated accuracy.
    """
    if len(enu) < _BOWL_POSITIONS:
        return 0.0
    plan = enu[:, :2] - enu[:, :2].mean(axis=0)
    narrow, wide = np.linalg.eigvalsh(plan.T @ plan)
    if not narrow > _AREA**2 * wide:
        return 0.0
    radius2 = np.sum(plan**2, axis=1)
    params = np.column_stack([radius2, plan, np.ones(len(plan))])
    fit = np.linalg.lstsq(params, too_high)[0]
    depth = float(fit[0] * radius2.max())
    clear = np.var(too_high - params @ fit) < (1 - _BOWL_EXPLAINS) * np.var(too_high)
    return depth if clear and abs(depth) > max(_LEAST_M, _BOWL_SLOPE * np.sqrt(radius2.max())) else 0.0
