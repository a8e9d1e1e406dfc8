"""Estimate the similarity from a model to metres east, north and up, by generalised least squares."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.geometry.transforms import Similarity, by_similarity, nearest_rotation, stepped
from covimap.nodes.sfm.geometry.world.noise import Fixes, measured, whitening
from covimap.nodes.sfm.geometry.world.screening import screened

MIN_FIXES = 5  # among fewer, an outlier cannot be identified
TAIL = 3.0  # standard deviations: the scale of the Cauchy loss on a position
_SAMPLES, _SCORED = 100, 200  # triples that are tried for the initial transform, and the points that score them
_ROUNDS, _STEPS = 3, 6  # of screening and measuring, and of Gauss-Newton in each
_MAX_SCALE_DEVIATION = 0.2  # beyond, scale and heading are noise
_START_UP_ERROR = 0.3  # radians
_FLATNESS = 0.05  # without heights, cameras are taken to lie in a level plane to this slope
_HORIZONS_FIRST = 20.0  # the horizons then weigh so much more, or a hillside would be levelled
_FREE_M, _HELD_M = 1e4, 1e-6  # the deviations of a shift that is free, and of one that is held fixed

Scale = tuple[float, float]  # from known distances: metres for a unit of the model, and their relative deviation


class Ties(NamedTuple):
    """Points `xyz` (n, 3) of the model that lie at `enu`, with independent errors, which are infinite if unknown."""

    xyz: np.ndarray
    enu: np.ndarray
    deviation: np.ndarray
    scale: Scale | None = None


NO_TIES = Ties(np.zeros((0, 3)), np.zeros((0, 3)), np.zeros((0, 3)))


class Attitude(NamedTuple):
    """A prior on the vertical. The model's directions `level` (n, 3) are horizontal, each to 1 / its length radians.

    The unit vector `up` (3,) is a weak prior, for the rotation that neither those nor the positions constrain.
    """

    level: np.ndarray
    up: np.ndarray


@dataclass(frozen=True)
class GeoAlignment:
    """A fitted transform, and its `fixes` with their inliers and noise, shifted to agree with any control points.

    `covariance` (7, 7) is of the rotation about and the translation along east, north and up, and of the log scale.
    """

    enu_from_map: Similarity
    fixes: Fixes
    covariance: np.ndarray
    heights: bool


def place(centres: np.ndarray, fixes: Fixes, attitude: Attitude, control: Ties = NO_TIES) -> GeoAlignment | None:
    """Fit the similarity to camera `centres` (n, 3) with their `fixes`, and to control points, which win over those.

    Returns None if they are too few, or too close together for their noise.
    """
    if len(fixes) < MIN_FIXES:
        centres, fixes = centres[:0], fixes[np.arange(0)]
    by_control = len(control.xyz) >= (3 if len(fixes) else 2)
    if not (by_control or len(fixes)):
        return None
    transform = _initial_transform(control if by_control else Ties(centres, fixes.enu, fixes.stated), attitude.up)
    if transform is None:
        return None
    if len(control.xyz) and len(fixes):
        apart = np.median(control.enu - transform.points(control.xyz), axis=0)
        transform = replace(transform, translation=transform.translation + apart)
        fixes = replace(fixes, enu=fixes.enu + np.median(transform.points(centres) - fixes.enu, axis=0))
    for _ in range(_ROUNDS):
        errors = transform.points(centres) - fixes.enu
        trusted = measured(screened(fixes, errors), errors)
        if not (by_control or trusted.used[:, 0].sum() >= MIN_FIXES - 1):
            return None
        if (found := _refine(transform, centres, trusted, attitude, control)) is None:
            return None
        transform, fixes = found.enu_from_map, replace(fixes, enu=found.fixes.enu)
    return found if found is not None and found.covariance[6, 6] <= _MAX_SCALE_DEVIATION**2 else None


def _initial_transform(ties: Ties, up: np.ndarray) -> Similarity | None:
    """Return the transform, among those fitted to three ties, with the least Cauchy loss on the horizontal errors."""
    random, count = np.random.default_rng(0), len(ties.xyz)
    samples = np.array([random.choice(count, min(count, 3), replace=False) for _ in range(_SAMPLES)])
    source, target = ties.xyz[samples], ties.enu[samples]
    a, b = source - source.mean(axis=1, keepdims=True), target - target.mean(axis=1, keepdims=True)
    scale = np.sqrt(np.sum(b**2, axis=(1, 2)) / np.maximum(np.sum(a**2, axis=(1, 2)), 1e-24))
    upright = (np.median(ties.deviation[:, 0]) / _START_UP_ERROR) ** 2 * np.outer([0, 0, 1], up)
    rotation = nearest_rotation(scale[:, None, None] * b.swapaxes(1, 2) @ a + upright)
    turned = Similarity(scale, rotation, np.zeros(3))
    tried = replace(turned, translation=target.mean(axis=1) - turned.points(source.mean(axis=1)))
    scored = random.permutation(count)[:_SCORED]
    errors = (tried.points(ties.xyz[scored, None]) - ties.enu[scored, None]) / ties.deviation[scored, None]
    best = tried[int(np.log1p(np.sum(errors[..., :2] ** 2, axis=-1)).sum(axis=0).argmin())]
    return best if best.scale > 0 else None


def _by_transform(arms: np.ndarray) -> np.ndarray:
    """Return derivatives (n, 3, 10) of points at `arms` from the pivot: `by_similarity`, then by the fixes' shift."""
    return np.concatenate([by_similarity(arms), np.zeros((len(arms), 3, 3))], axis=2)


def _robust(values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return rows of the linear system, with the value last, reweighted for the Cauchy loss."""
    return np.column_stack([jacobian, values]) / np.sqrt(1 + (values[:, None] / TAIL) ** 2)


def _attitude_rows(rotation: np.ndarray, attitude: Attitude) -> np.ndarray:
    level, up = attitude.level @ rotation.T, rotation @ attitude.up / (2 * _START_UP_ERROR)
    rows = np.zeros((len(level) + 2, 11))
    rows[:, :3] = np.concatenate([np.cross(level, [0, 0, 1]), np.cross(up, np.eye(3)[:2])])
    rows[:, 10] = np.append(level[:, 2], up[:2])
    return rows


def _refine(
    transform: Similarity, centres: np.ndarray, fixes: Fixes, attitude: Attitude, control: Ties
) -> GeoAlignment | None:
    whiten, held = whitening(fixes), np.concatenate([centres[fixes.used[:, 0]], control.xyz])
    heights = bool(fixes.used[:, 2].sum() >= 3 or np.isfinite(control.deviation[:, 2]).any())
    attitude = attitude if heights else attitude._replace(level=_HORIZONS_FIRST * attitude.level)
    shift_m = np.where(np.isfinite(control.deviation).any(axis=0), _FREE_M, _HELD_M)
    for _ in range(_STEPS):
        placed, marked, spread = (transform.points(xyz) for xyz in (centres, control.xyz, held))
        pivot = spread.mean(axis=0)
        by_fix = _by_transform(placed - pivot)
        by_fix[:, :, 7:] = -np.eye(3)
        rows = [_robust(whiten(placed - fixes.enu), whiten(by_fix)), _attitude_rows(transform.rotation, attitude)]
        rows.append(np.eye(11)[7:10] / shift_m[:, None])
        if len(marked):
            errors = (marked - control.enu) / control.deviation
            deviation = control.deviation * max(1.0, float(np.median(np.linalg.norm(errors, axis=1))) / 1.5)
            by_mark = _by_transform(marked - pivot) / deviation[:, :, None]
            rows.append(_robust(((marked - control.enu) / deviation).ravel(), by_mark.reshape(-1, 10)))
        if control.scale:
            known, share = control.scale
            rows.append(np.append(np.eye(10)[6], np.log(transform.scale / known))[None] / share)
        if not heights:
            flat = np.column_stack([_by_transform(spread - pivot)[:, 2], spread[:, 2]])
            flat[:, 6] = 0  # or a hill would shrink the model
            rows.append(flat / (_FLATNESS * np.linalg.norm(spread - pivot) + _HELD_M))
        system = np.concatenate(rows)
        normal = system.T @ system
        try:
            covariance = np.linalg.inv(normal[:10, :10])
        except np.linalg.LinAlgError:
            return None
        step = -covariance @ normal[:10, 10]
        if not (np.isfinite(step).all() and (covariance.diagonal() > 0).all()):
            return None
        turn = stepped(np.eye(3, 4)[None], np.append(step[:3], np.zeros(3))[None])[0, :, :3]
        stretch = np.exp(np.clip(step[6], -1, 1))
        moved = stretch * turn @ (transform.translation - pivot) + pivot + step[3:6]
        transform = Similarity(np.asarray(stretch * transform.scale), turn @ transform.rotation, moved)
        fixes = replace(fixes, enu=fixes.enu + step[7:])
    return GeoAlignment(transform, fixes, covariance[:7, :7], heights)
