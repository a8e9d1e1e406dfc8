"""What a pair's own matches say of its geometry, under its cameras as they stand."""

from collections.abc import Mapping

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.estimators.homography import is_affine_copy, is_pure_rotation, relief_deg
from covimap.nodes.sfm.geometry.estimators.relative_pose import RelativePose, estimate_relative_poses
from covimap.nodes.sfm.mapping.calibration.sharing import is_one_of_many
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_FOCAL_DOUBT = {"given": 1.2, "exif": 1.5, "geometry": 3.0, "guess": 3.0}  # factors by which it is seldom further off
_ERROR_PX = 2.0  # half of the limit that verified the matches
# What a rolling shutter can fake: relief, as a share of its skew and at most; and the parallax of a flat scene, in
# multiples of its skew and, under a wrong focal length, at least. With these, a hand-held camera that only turns
# (TUM's fr1/rpy) starts no model, and the other reference videos do.
_FAKED_RELIEF_SHARE = 0.75
_MAX_FAKED_RELIEF_DEG = 1.5
_FAKED_ANGLE_SKEWS = 10.0
_MIN_FAKED_ANGLE_DEG = 10.0


def matched_bearings(scene: Reconstruction, first: int, second: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Of each image, and the error in radians up to which a match fits."""
    f, g = scene.matches(first, second)
    focal = np.sqrt(scene.intrinsics(first)[FOCAL] * scene.intrinsics(second)[FOCAL])
    weight = np.median(np.minimum(scene.arrays.weight[f], scene.arrays.weight[g]))
    return scene.bearings(f), scene.bearings(g), float(_ERROR_PX / focal / weight)


def relative_poses(scene: Reconstruction, first: int, second: int, seed: int) -> list[RelativePose]:
    return estimate_relative_poses(*matched_bearings(scene, first, second), seed)


def _are_copies(scene: Reconstruction, first: int, second: int) -> bool:
    """Return whether one photo is the other, cropped or resized. That looks like two frontal views of a flat scene.

    One camera can take such views, as from a drone, so its pairs are not tested.
    """
    a, (f, g) = scene.arrays, scene.matches(first, second)
    groups = a.group[a.camera[[first, second]]]
    if groups[0] == groups[1] and not is_one_of_many(scene, groups[0]):
        return False
    return is_affine_copy(a.xy[f], a.xy[g], 1 / a.weight[f], 1 / a.weight[g])


def shows_depth(
    scene: Reconstruction, first: int, second: int, skew_px: Mapping[int, float], options: MappingOptions
) -> bool:
    """Return False for copies, and if turning explains the matches, with the skew that it gives a rolling shutter."""
    if _are_copies(scene, first, second):
        return False
    a, b, max_error = matched_bearings(scene, first, second)
    # Two frames at rest are of no use among frames that turn fast.
    skews = [skew_px.get(image, 0.0) for image in (first, second, *scene.pairs[first], *scene.pairs[second])]
    skew_deg = np.degrees(max(*skews[:2], np.median(skews)) / scene.intrinsics(first)[FOCAL])
    if skew_deg and relief_deg(a, b, options.seed) < min(_FAKED_RELIEF_SHARE * skew_deg, _MAX_FAKED_RELIEF_DEG):
        needed = options.registration.start_sure_points  # a flat scene has no relief either
        poses = estimate_relative_poses(a, b, max_error, options.seed) if len(a) >= needed else []
        faked_deg = max(_FAKED_ANGLE_SKEWS * skew_deg, _MIN_FAKED_ANGLE_DEG)
        if not poses or np.count_nonzero(poses[0].angles_deg > faked_deg) < needed:
            return False
    focal_doubt = _FOCAL_DOUBT[scene.calibration(first).source]
    return not is_pure_rotation(a, b, max_error, options.seed, focal_doubt)
