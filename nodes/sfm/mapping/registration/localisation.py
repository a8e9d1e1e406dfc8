"""Localise an image in a model, from its features' 2D-3D correspondences, and register it."""

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.pose import pose_deviation_deg
from covimap.nodes.sfm.geometry.estimators.absolute_pose import AbsolutePose, Correspondences
from covimap.nodes.sfm.geometry.estimators.focal_length import usual_focal
from covimap.nodes.sfm.geometry.estimators.resection import Focal, Resection
from covimap.nodes.sfm.mapping.calibration.focal import adopt_intrinsics, focal_knowledge, likely_intrinsics
from covimap.nodes.sfm.mapping.calibration.sharing import is_one_of_many, starts_alone
from covimap.nodes.sfm.mapping.options import MappingOptions, RegistrationOptions
from covimap.nodes.sfm.scene import kernels
from covimap.nodes.sfm.scene.graph import ids
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

# Features are about twice as precise as their nominal noise, so this is a 95% bound at which a pose is misplaced.
_MAX_DEVIATION_DEG = 5.0


def find_correspondences(scene: Reconstruction, image: int) -> dict[int, Correspondences]:
    """By model, the best-supported one first."""
    features, points = kernels.correspondences(scene.arrays, image).T
    models = scene.point_models(points)
    found, counts = np.unique(models, return_counts=True)
    return {
        int(model): scene.correspondences(ids(features[models == model]), ids(points[models == model]))
        for model in found[np.argsort(-counts)]
    }


def resection(
    intrinsics: np.ndarray, focal: Focal, side_px: int, options: RegistrationOptions, seed: int = 0
) -> Resection:
    limits = options.max_error_px, options.min_inliers, options.min_inlier_share, options.sure_inliers
    return Resection(intrinsics, focal, side_px, *limits, seed)


def localise(
    scene: Reconstruction,
    image: int,
    found: Correspondences,
    options: MappingOptions,
    preferred: np.ndarray | None = None,
) -> AbsolutePose | None:
    intrinsics, side_px = likely_intrinsics(scene, image), int(scene.arrays.size[scene.arrays.camera[image]].max())
    estimator = resection(intrinsics, focal_knowledge(scene, image), side_px, options.registration, options.seed)
    return estimator.localise(found, preferred)


def best_neighbours_rows(scene: Reconstruction, image: int, model: int, found: Correspondences) -> np.ndarray | None:
    """The correspondences that come from the image's strongest pair in the model, if it has several."""
    neighbours = scene.neighbours(image, model)
    if len(neighbours) < 2:
        return None
    return np.flatnonzero(np.isin(found.points, scene.arrays.point[scene.matches(image, neighbours[0])[1]]))


def is_determined(scene: Reconstruction, image: int, model: int, pose: AbsolutePose, found: Correspondences) -> bool:
    """Return False if a stranger's photo can trade its pose for its focal length, as a frontal view of one wall can.

    Where the model's photos have its size, they may yet prove to share its camera, which would settle that.
    """
    if not (starts_alone(scene, image) and is_one_of_many(scene, scene.arrays.camera[image], scene.images(model))):
        return True
    seen, prior = found[pose.inliers], usual_focal(scene.arrays.size[scene.arrays.camera[image]].max())
    deviation_deg = pose_deviation_deg(pose.cam_from_world, pose.intrinsics, seen.xyz, seen.xy, seen.weight, prior)
    return deviation_deg <= _MAX_DEVIATION_DEG


def register(scene: Reconstruction, image: int, model: int, pose: AbsolutePose, found: Correspondences) -> None:
    adopt_intrinsics(scene, image, pose.intrinsics)
    scene.register(image, model, pose.cam_from_world, found[pose.inliers])
