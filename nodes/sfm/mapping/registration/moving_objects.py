"""Keep a stream to the scene when something large that stood still begins to move."""

from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.geometry.estimators.absolute_pose import AbsolutePose, Correspondences, PoseEstimator
from covimap.nodes.sfm.geometry.estimators.rigid_bodies import exclusive_inliers, on_same_plane, two_bodies
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.nodes.sfm.scene.triangulation import drop_points

_LIMIT_PER_MEDIAN = 5.0  # of the errors in the frame before; a point is predicted about half as well as it is fitted
_LEAST_MEDIAN = 0.1  # in units of a feature's noise; rendered frames may have none
_RECTIFICATION_ERROR = 0.25  # of a rolling shutter's shift, while a frame's velocity is known from one side only
_MIN_TRACKED = 8  # of a body's points. Descriptors alone may have matched a repeated pattern.
_EXTENT_QUANTILE = 0.8
_SIDES = 2  # of a vehicle that are in view
_MIN_SEEDS, _SIDE_ERROR = 15, 1.5  # the matches that show a side, and their error in units of their noise
_MAX_STILL_SHARE = 0.1  # of a side's matches; with more, the scene happens to move like it between these two images


def keep_to_the_scene(
    scene: Reconstruction, image: int, found: Correspondences, pose: AbsolutePose, options: MappingOptions
) -> AbsolutePose:
    """Return a described frame's pose against the scene, and drop the points of a body that has moved against that.

    The sign is that points of the frame before stop fitting together. Of two bodies, the scene is the one that the map
    has known longest and widest, however few of the features it has.
    """
    a, model = scene.arrays, int(scene.point_models(found.points[:1])[0])
    earlier = [other for other in scene.neighbours(image, model) if scene.is_tracked(image, other)]
    if not earlier or not len(features := scene.observed(before := max(earlier))):
        return pose
    established = found[np.flatnonzero(np.isin(found.points, a.point[features]))]
    limit = min(strict_limit(scene, other) for other in {before, min(earlier)})  # a slow start raises the last one's
    shifts = np.linalg.norm(scene.raw_xy(established.features) - established.xy, axis=1) * established.weight
    limit += _RECTIFICATION_ERROR * float(np.quantile(shifts, 0.9)) if len(shifts) else 0.0
    bodies = two_bodies(established, pose.cam_from_world, pose.intrinsics, limit, options.seed)
    if (
        bodies is None
        or min(scene.are_tracked(image, established.features[b.rows]).sum() for b in bodies) < _MIN_TRACKED
    ):
        return pose
    moved, still = sorted(bodies, key=lambda body: _standing(scene, model, established[body.rows]))
    rows = exclusive_inliers(found, moved.cam_from_world, still.cam_from_world, pose.intrinsics, limit)
    _exclude_body(scene, found[rows], established.points[still.rows])
    # The frames in between are posed by tracks. One that has ended meanwhile may have lain on either body.
    ended = features[scene.are_tracked(before, features) & ~np.isin(a.point[features], found.points)]
    _exclude(scene, ended[a.point[ended] >= 0])
    kept = PoseEstimator(found, options.registration.max_error_px).score(still.cam_from_world, pose.intrinsics)
    return replace(kept, inliers=kept.inliers[a.length[found.points[kept.inliers]] > 0])


def strict_limit(scene: Reconstruction, image: int) -> float:
    """Return the error up to which a point of this image fits a nearby frame, tight enough to tell bodies apart."""
    errors = scene.errors(scene.observed(image))
    return _LIMIT_PER_MEDIAN * max(float(np.median(errors)) if len(errors) else 0.0, _LEAST_MEDIAN)


def _standing(scene: Reconstruction, model: int, body: Correspondences) -> float:
    """Return a body's extent in space, times the number of images since the first that saw it."""
    extent = np.quantile(np.linalg.norm(body.xyz - np.median(body.xyz, axis=0), axis=1), _EXTENT_QUANTILE)
    first = scene.arrays.image[scene.tracks_of(body.points)].min()
    return float(extent * np.count_nonzero(scene.images(model) >= first))


def _exclude_body(scene: Reconstruction, body: Correspondences, still: np.ndarray) -> None:
    """Exclude a body from all the images that have seen it. The points `still` are known to be of the scene."""
    features = np.union1d(body.features, scene.tracks_of(body.points))
    _exclude(scene, features)
    images = np.unique(scene.arrays.image[features]).tolist()
    pairs = sorted({(max(i, j), min(i, j)) for i in images for j in scene.pairs[i]})
    for pair in pairs:
        exclude_moving_matches(scene, *pair, scene.match_rows(*pair), still)
    for pair in pairs:
        scene.replace_pair(*pair, scene.match_rows(*pair))


def exclude_moving_matches(
    scene: Reconstruction, first: int, second: int, matches: np.ndarray, still: np.ndarray | None = None
) -> None:
    """Mark the matches (n, 2) of a pair that lie on something known to move, and those that move along with them.

    New features on a vehicle fit the epipolar geometry if it moves along the camera's path, and would become points at
    a false depth. They are found by the homographies of its sides. The points `still`, or else all, are left alone.
    """
    if first not in scene.moving and second not in scene.moving:
        return
    a, features = scene.arrays, matches + scene.arrays.first[[first, second]]
    ends = a.point[features] >= 0 if still is None else np.isin(a.point[features], still)
    of_scene = ends[:, 0] | ends[:, 1]
    seeds = scene.are_moving(first, second, matches) & ~of_scene
    xy, limit_px, moves = a.xy[features], _SIDE_ERROR / a.weight[features].min(axis=1), seeds.copy()
    for _ in range(_SIDES):
        if seeds.sum() < _MIN_SEEDS:
            break
        side = on_same_plane(xy, seeds, limit_px)
        if np.count_nonzero(side & seeds) >= _MIN_SEEDS and of_scene[side].mean() <= _MAX_STILL_SHARE:
            moves |= side & ~of_scene
        seeds &= ~side
    _exclude(scene, features[moves].ravel())


def _exclude(scene: Reconstruction, features: np.ndarray) -> None:
    points = np.setdiff1d(scene.arrays.point[features], [-1])
    scene.mark_moving(np.union1d(features, scene.tracks_of(points)))
    drop_points(scene, points)
