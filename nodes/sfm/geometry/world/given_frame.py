"""Fit a model to the poses that the user gave for some of its images, and find those that it contradicts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from covimap.nodes.sfm.geometry.estimators.similarity import align_points, align_poses
from covimap.nodes.sfm.geometry.transforms import Similarity, centres, invert
from covimap.protocol.poses import GivenPose

Mistake = Literal["", "axes", "direction"]

_DRAWS = 60  # of minimal sets, which find a clean one among half outliers
_OUTLIER_MEDIANS = 6.0
_LEAST_SHARE, _LEAST_DEG = 0.02, 3.0  # of the scene's distance; errors below these contradict nothing
_FITS_SHARE, _FITS_DEG = 0.25, 10.0  # of the cameras' spread; median errors beyond these are no fit at all
_OTHER_AXES = np.diag([1.0, -1.0, -1.0])


@dataclass(frozen=True)
class GivenFrame:
    """`given_from_map` fits if `sound`. By image, its `distance` from its given centre, and `turn_deg` or 0.

    A `mistake` says that the poses would fit if the cameras' y and z were reversed, or if each pose were inverted.
    """

    given_from_map: Similarity
    distance: np.ndarray
    turn_deg: np.ndarray
    inliers: np.ndarray
    sound: bool
    mistake: Mistake = ""


def fit_given_frame(pose: np.ndarray, given: Sequence[GivenPose], depth: float) -> GivenFrame | None:
    """Fit poses (n, 3, 4) at about `depth` from their scene. Return None if they are too few to fix a frame."""
    goal, oriented = np.array([known.matrix() for known in given]), np.array([known.oriented for known in given])
    if len(given) < (2 if oriented.all() else 3) or not np.ptp(centres(goal), axis=0).any():
        return None
    found = _fit(pose, goal, oriented, depth)
    if not found.sound and oriented.all():
        readings: dict[Mistake, list[np.ndarray]] = {
            "axes": [_OTHER_AXES @ goal],
            "direction": [invert(goal), _OTHER_AXES @ invert(goal), invert(_OTHER_AXES @ goal)],
        }
        for mistake, others in readings.items():
            if any(_fit(pose, other, oriented, depth).sound for other in others):
                return GivenFrame(found.given_from_map, found.distance, found.turn_deg, found.inliers, False, mistake)
    return found


def _fit(pose: np.ndarray, goal: np.ndarray, oriented: np.ndarray, depth: float) -> GivenFrame:
    """Take the least median of errors over minimal sets, and then fit all that agree with it."""

    def aligned(rows: np.ndarray, *, by_centres: bool = False) -> Similarity:
        points = align_points(centres(pose[rows]), centres(goal[rows]))
        if by_centres or not oriented[rows].all():
            return points
        scaled = Similarity(np.asarray(max(points.scale, 1e-12)), np.eye(3), np.zeros(3))
        rest = align_poses(scaled.poses(pose[rows]), goal[rows], depth * float(scaled.scale))
        return Similarity(rest.scale * scaled.scale, rest.rotation, rest.translation)

    def errors(transform: Similarity) -> tuple[np.ndarray, np.ndarray, float]:
        cosines = (np.einsum("nij,nij->n", pose[:, :, :3] @ transform.rotation.T, goal[:, :, :3]) - 1) / 2
        distance = np.linalg.norm(transform.points(centres(pose)) - centres(goal), axis=1)
        return distance, np.degrees(np.arccos(cosines.clip(-1, 1))) * oriented, depth * float(transform.scale) + 1e-30

    def misfit(transform: Similarity) -> float:
        distance, turn_deg, given_depth = errors(transform)
        return float(np.sort(distance / given_depth + np.radians(turn_deg))[min(len(pose) // 2 + 1, len(pose) - 1)])

    random, size = np.random.default_rng(0), min(len(pose), 3)
    draws = [np.arange(len(pose)), *(random.choice(len(pose), size, replace=False) for _ in range(_DRAWS))]
    transform = min(map(aligned, draws), key=misfit)
    for _ in range(2):
        distance, turn_deg, given_depth = errors(transform)
        inliers = distance <= max(_OUTLIER_MEDIANS * np.median(distance), _LEAST_SHARE * given_depth)
        inliers &= turn_deg <= max(_OUTLIER_MEDIANS * np.median(turn_deg), _LEAST_DEG)
        transform = aligned(np.flatnonzero(inliers)) if inliers.sum() >= size else transform
    distance, turn_deg, _ = errors(transform)
    spread = np.median(np.linalg.norm(centres(goal) - np.median(centres(goal), axis=0), axis=1))
    sound = np.median(distance) < _FITS_SHARE * spread and np.median(turn_deg) < _FITS_DEG and transform.scale > 0
    return GivenFrame(transform, distance, turn_deg, inliers, bool(sound))
