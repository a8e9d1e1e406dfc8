"""Tell whether an image's 2D-3D correspondences show two rigid bodies that have moved apart."""

from typing import NamedTuple

import cv2
import numpy as np

from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences, PoseEstimator

_APART = 2.0  # times the limit of an inlier, by which a body's points must miss the other's pose
_USUAL_MEDIAN = 0.6  # times that limit, below which the errors of one body usually lie
_MIN_POINTS, _MIN_SHARE = 25, 0.1  # of each body
# A smooth warp, as of a rolling shutter, also fits two poses in parts. It leaves points between them, or no clear gap.
_MIN_EXPLAINED, _MIN_GAP = 0.7, 4.0  # the share of all points on either body; their median miss, times the limit
_MIN_COHERENCE = 0.8  # of a body's points, the share whose nearest neighbour in the image is of that body


class Body(NamedTuple):
    """A `cam_from_world` pose, and the `rows` of the correspondences that fit it and no other."""

    cam_from_world: np.ndarray
    rows: np.ndarray


def exclusive_inliers(
    found: Correspondences, own: np.ndarray, other: np.ndarray, intrinsics: np.ndarray, max_error: float
) -> np.ndarray:
    """Return the rows that fit the pose `own`, and clearly miss the `other`."""
    fits, misses = found.errors(own, intrinsics) <= max_error, found.errors(other, intrinsics) > _APART * max_error
    return np.flatnonzero(fits & misses)


def two_bodies(
    found: Correspondences, cam_from_world: np.ndarray, intrinsics: np.ndarray, max_error: float, seed: int = 0
) -> tuple[Body, Body] | None:
    """Return two bodies by sequential RANSAC, or None if the given pose explains all that any two would."""
    least = max(_MIN_POINTS, _MIN_SHARE * len(found.xy))
    errors = found.errors(cam_from_world, intrinsics)  # a pose that follows both bodies in part misses all by a little
    if np.count_nonzero(errors > _APART * max_error) < least and np.median(errors) < _USUAL_MEDIAN * max_error:
        return None
    first = PoseEstimator(found, max_error, seed).estimate(intrinsics).cam_from_world
    if len(rest := np.flatnonzero(found.errors(first, intrinsics) > _APART * max_error)) < least:
        return None
    second = PoseEstimator(found[rest], max_error, seed).estimate(intrinsics).cam_from_world
    bodies = (
        Body(first, exclusive_inliers(found, first, second, intrinsics, max_error)),
        Body(second, exclusive_inliers(found, second, first, intrinsics, max_error)),
    )
    counts = [len(body.rows) for body in bodies]
    if min(counts) < least or sum(counts) < _MIN_EXPLAINED * len(found.xy):
        return None
    if np.median(found[bodies[1].rows].errors(first, intrinsics)) < _MIN_GAP * max_error:
        return None
    return bodies if _are_apart_in_the_image(*(found.xy[body.rows] for body in bodies)) else None


def _are_apart_in_the_image(first: np.ndarray, second: np.ndarray) -> bool:
    xy, label = np.concatenate([first, second]), np.repeat([0, 1], [len(first), len(second)])
    distances = np.linalg.norm(xy[:, None] - xy, axis=2)
    nearest = np.where(distances > 0, distances, np.inf).argmin(axis=1)
    return bool((np.bincount(label, label[nearest] == label) >= _MIN_COHERENCE * np.bincount(label)).all())


def on_same_plane(xy: np.ndarray, seeds: np.ndarray, max_error_px: np.ndarray) -> np.ndarray:
    """Return which matches `xy` (n, 2, 2) fit the homography that most of the `seeds` (n,) bool among them fit."""
    homography, _ = cv2.findHomography(xy[seeds, 0], xy[seeds, 1], cv2.RANSAC, float(np.median(max_error_px)))
    if homography is None:
        return np.zeros(len(xy), bool)
    return np.linalg.norm(cv2.perspectiveTransform(xy[None, :, 0], homography)[0] - xy[:, 1], axis=1) <= max_error_px
