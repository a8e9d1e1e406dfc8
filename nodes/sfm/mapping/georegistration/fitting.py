"""Fit one model to its images' positions and its control points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.transforms import centres, unit
from covimap.nodes.sfm.geometry.world.noise import Fixes
from covimap.nodes.sfm.geometry.world.placement import MIN_FIXES, Attitude, GeoAlignment, Scale, Ties, place
from covimap.nodes.sfm.scene.options import PositionOptions
from covimap.protocol.positions import Position
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.tables import Photo
from covimap.protocol.world import Geodetic, Georeference, from_enu, to_enu

# A model's points (n, 3), their latitudes, longitudes and heights or NaN, and deviations east, north and up.
ControlTies = tuple[np.ndarray, np.ndarray, np.ndarray]
NO_CONTROL: ControlTies = np.zeros((0, 3)), np.zeros((0, 3)), np.zeros((0, 3))

_PHOTO_INTERVAL_S = 5.0  # between photos that carry no time
_FRAME_INTERVAL_S = 1.0  # a receiver's usual rate; closer frames share their fixes
_MIN_DEVIATION_M = 0.01  # the antenna's offset and the shutter's timing are known no better
_OUTLIER_DEVIATIONS = 5.0  # a rejected position with a smaller error is not reported as an outlier
_HAND_LEVEL, _GIMBAL_LEVEL = 0.1, 0.02  # the deviation, in radians, of the vertical that all images give together


@dataclass(frozen=True)
class Tag:
    """An image's geotag and capture time. The position errors of one `receiver` are correlated."""

    position: Position | None
    receiver: str
    time_s: float
    frame: bool
    turns: int

    @classmethod
    def of(cls, image: int, photo: Photo, frame_time_s: float | None = None) -> "Tag":
        position = photo.position()
        time_s = frame_time_s if photo.frame else photo.taken
        maker = photo.frame.stream if photo.frame else photo.device
        receiver = repr((maker, position.source, position.datum, time_s is None)) if position else ""
        time_s = image * _PHOTO_INTERVAL_S if time_s is None else time_s
        return cls(position, receiver, time_s, photo.frame is not None, photo.turns)


@dataclass(frozen=True)
class Fit:
    """A model's georegistration. `images` (n,) holds the image of each of `placement.fixes`."""

    world: Georeference
    placement: GeoAlignment
    images: np.ndarray


def georeference_of(
    model: ModelSnapshot, photos: Mapping[int, Photo], control: ControlTies = NO_CONTROL
) -> Georeference | None:
    """Compute the georeference of a model that was stored without one, or return None if it cannot be placed."""
    known = [(image.id, image) for image in model.images if image.id is not None and image.id in photos]
    tags = [Tag.of(number, photos[number], image.time) for number, image in known]
    poses = np.array([image.cam_from_world for _, image in known])
    keyframe = np.array([image.keyframe for _, image in known])
    fit = fit_model(np.array([number for number, _ in known]), poses, keyframe, tags, control, PositionOptions())
    return fit.world if fit else None


def fit_model(
    images: np.ndarray,
    poses: np.ndarray,
    keyframe: np.ndarray,
    tags: Sequence[Tag],
    control: ControlTies,
    options: PositionOptions,
    scale: Scale | None = None,
) -> Fit | None:
    """Fit a model's transform to the world, or return None if its positions and control points do not fix one.

    `poses` (n, 3, 4) are `cam_from_world` of the upright pictures, by image like `keyframe` and `tags`.
    """
    rows, (xyz, surveyed, deviation) = _independent_rows(tags, keyframe), control
    if len(rows) < MIN_FIXES:
        rows = []
    if not (rows or len(xyz)):
        return None
    positions = [position for row in rows if (position := tags[row].position)]
    geodetic = np.array([position.coordinates for position in positions], float).reshape(-1, 3)
    origin = _origin(surveyed if len(xyz) else geodetic, geodetic)
    receivers = np.unique([tags[row].receiver for row in rows], return_inverse=True)[1]
    stated = np.array([_deviations(position, options) for position in positions]).reshape(-1, 3)
    enu = to_enu(geodetic, origin)
    enu[np.isnan(geodetic[:, 2]), 2] = np.nan
    fixes = Fixes.of(enu, stated, receivers, np.array([tags[row].time_s for row in rows]))
    deviation = np.where(np.isnan(surveyed), np.inf, deviation)
    places = centres(poses)
    ties = Ties(xyz, to_enu(surveyed, origin), deviation, scale)
    placement = place(places[rows], fixes, _attitude(poses, tags), ties)
    if placement is None:
        return None
    return Fit(_georeference(placement, origin, images[rows], places[rows], places, len(xyz)), placement, images[rows])


def _independent_rows(tags: Sequence[Tag], keyframe: np.ndarray) -> list[int]:
    """Return the rows whose positions are separate measurements, in the order of `Fixes`.

    A position that repeats exactly counts once, since its receiver had not updated it.
    """
    located = [row for row, tag in enumerate(tags) if tag.position and (keyframe[row] or not tag.frame)]
    rows, seen = list[int](), set()
    for row in sorted(located, key=lambda row: (tags[row].receiver, tags[row].time_s)):
        tag, last = tags[row], tags[rows[-1]] if rows else None
        assert tag.position is not None
        if tag.frame and last and last.receiver == tag.receiver and tag.time_s - last.time_s < 0.9 * _FRAME_INTERVAL_S:
            continue
        if (key := tag.position.coordinates[:2]) not in seen:
            rows.append(row)
            seen.add(key)
    return rows


def _deviations(position: Position, options: PositionOptions) -> np.ndarray:
    across = position.horizontal_m or options.horizontal_m
    up = position.vertical_m or across * options.vertical_m / options.horizontal_m
    return np.maximum([across, across, up], _MIN_DEVIATION_M)


def _origin(geodetic: np.ndarray, others: np.ndarray) -> Geodetic:
    """Choose the ENU origin, rounded so that it stays as photos come and go. `others` may supply its height."""
    latitude, longitude = np.quantile(geodetic[:, :2], 0.5, axis=0, method="lower").round(3).tolist()
    known = (heights[np.isfinite(heights)] for heights in (geodetic[:, 2], others[:, 2]))
    return latitude, longitude, next((float(np.median(heights).round(-1)) for heights in known if len(heights)), 0.0)


def _attitude(poses: np.ndarray, tags: Sequence[Tag]) -> Attitude:
    """Estimate the model's vertical from gimbal angles, or else from the horizons, which photographers keep level."""
    right, down, forward = poses[:, :, :3].transpose(1, 0, 2)
    gimbals = [(row, tag.position.gimbal) for row, tag in enumerate(tags) if tag.position and tag.position.gimbal]
    if len(gimbals) < len(tags) / 2:
        # The down axes of nadir cameras cancel out over opposite flight lines, so their forward axes decide.
        level, guess = right / (_HAND_LEVEL * np.sqrt(len(right))), -(down + 0.05 * forward).sum(axis=0)
        return Attitude(level, unit(np.linalg.solve(np.eye(3) + level.T @ level, guess)))  # normal to the horizons
    rows, (_, pitch, roll) = [row for row, _ in gimbals], np.radians([angles for _, angles in gimbals]).T[:, :, None]
    ups = np.sin(pitch) * forward[rows] - np.cos(pitch) * (np.cos(roll) * down[rows] + np.sin(roll) * right[rows])
    up = unit(np.median(ups, axis=0))
    spread = float(np.median(np.linalg.norm(ups - up, axis=1)))
    return Attitude(np.linalg.svd(up[None])[2][1:] / max(_GIMBAL_LEVEL, spread), up)


def _georeference(
    placement: GeoAlignment, origin: Geodetic, images: np.ndarray, located: np.ndarray, places: np.ndarray, control: int
) -> Georeference:
    transform, fixes, covariance = placement.enu_from_map, placement.fixes, placement.covariance
    inliers, enu = fixes.used[:, 0], transform.points(places)
    errors = transform.points(located) - fixes.enu
    residuals = np.linalg.norm(errors * fixes.used, axis=1)[inliers]
    horizontal_deviation = np.hypot(fixes.bias, fixes.white)[:, 0]
    outliers = ~inliers & (np.linalg.norm(errors[:, :2], axis=1) > _OUTLIER_DEVIATIONS * horizontal_deviation)
    latitude, longitude, height = from_enu(enu.mean(axis=0), origin).tolist()
    return Georeference(
        origin=origin,
        enu_from_map=np.column_stack([transform.scale * transform.rotation, transform.translation]).tolist(),
        positions=int(inliers.sum()),
        control_points=control,
        heights=placement.heights,
        outliers=sorted(images[outliers].tolist()),
        median_residual_m=float(np.median(residuals)) if len(residuals) else 0.0,
        deviation_m=float(np.sqrt(covariance[3, 3] + covariance[4, 4])),
        scale_deviation=float(np.sqrt(covariance[6, 6])),
        tilt_deviation_deg=float(np.degrees(np.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[-1]))),
        centre=(latitude, longitude, height),
        extent_m=float(np.linalg.norm(np.ptp(enu[:, :2], axis=0))),
    )
