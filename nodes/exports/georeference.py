"""Fit a model to GPS positions, in metres east, north and up of an origin."""

from dataclasses import dataclass

import numpy as np
from pyproj import Transformer

from covimap.nodes.geometry.transforms import Similarity, nearest_rotation

MIN_PHOTOS = 5
_SAMPLES = 200
_OUTLIER_MEDIANS = 4.0
_MIN_OUTLIER_M = 3.0
_MIN_SPREAD = 3.0  # of the positions, in median residuals: below it, scale and heading are noise
_MIN_SPREAD_M = 1.0
_UP_ERROR = 0.1  # radians, of the vertical that the cameras suggest

Origin = tuple[float, float, float]


@dataclass(frozen=True)
class GpsFit:
    """`residuals_m` (n,) and `inliers` (n,) bool are by position."""

    enu_from_world: Similarity
    residuals_m: np.ndarray
    inliers: np.ndarray


def choose_origin(positions: np.ndarray) -> Origin:
    """Of latitudes, longitudes and altitudes or NaN (n, 3). Rounded, so that it stays put as photos come and go."""
    altitudes = positions[np.isfinite(positions[:, 2]), 2]
    latitude, longitude = np.quantile(positions[:, :2], 0.5, axis=0, method="lower").round(3).tolist()
    return latitude, longitude, float(np.median(altitudes).round(-1)) if len(altitudes) else 0.0


def to_enu(positions: np.ndarray, origin: Origin) -> np.ndarray:
    """A position without an altitude is put at the origin's."""
    place = "+lat_0={} +lon_0={} +h_0={}".format(*origin)
    steps = f"+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 {place}"
    latitude, longitude, altitude = positions.T
    altitude = np.where(np.isfinite(altitude), altitude, origin[2])
    return np.column_stack(Transformer.from_pipeline(steps).transform(longitude, latitude, altitude))


def fit_gps(centres: np.ndarray, enu: np.ndarray, up: np.ndarray) -> GpsFit | None:
    """Least median of squares from camera `centres` (n, 3) to `enu`, then least squares on the inliers.

    `up` (3,) is the model's vertical as its cameras suggest it. It settles the roll about a straight path.
    Returns None if the positions are too few, or too close together for their noise.
    """
    if len(centres) < MIN_PHOTOS:
        return None

    def residuals(fit: Similarity) -> np.ndarray:
        return np.linalg.norm(fit.points(centres) - enu, axis=1)

    random = np.random.default_rng(0)
    samples = (random.choice(len(centres), 3, replace=False) for _ in range(_SAMPLES))
    fit = min(
        (_fit(centres[rows], enu[rows], up, 0.0) for rows in samples), key=lambda f: float(np.median(residuals(f)))
    )
    for _ in range(5):
        errors = residuals(fit)
        inliers = errors <= max(_OUTLIER_MEDIANS * np.median(errors), _MIN_OUTLIER_M)
        fit = _fit(centres[inliers], enu[inliers], up, float(np.median(errors)))
    spread = np.linalg.norm(enu[inliers].std(axis=0))
    if spread < max(_MIN_SPREAD * np.median(residuals(fit)), _MIN_SPREAD_M):
        return None
    return GpsFit(fit, residuals(fit), inliers)


def _fit(source: np.ndarray, target: np.ndarray, up: np.ndarray, noise_m: float) -> Similarity:
    """The noisier the positions, the more the vertical counts."""
    a, b = source - source.mean(axis=0), target - target.mean(axis=0)
    spread = max(np.sum(a**2), 1e-24)
    prior = (noise_m / _UP_ERROR) ** 2 * np.outer([0, 0, 1], up)
    rotation = nearest_rotation(np.sqrt(np.sum(b**2) / spread) * b.T @ a + prior)
    scale = max(np.sum(b * (a @ rotation.T)) / spread, 0.0)
    return Similarity(np.asarray(scale), rotation, target.mean(axis=0) - scale * rotation @ source.mean(axis=0))
