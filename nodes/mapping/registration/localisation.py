"""Localise an image in a model, from its features' 2D-3D correspondences, and register it."""

import numpy as np

from covimap.nodes.geometry.estimators.absolute_pose import AbsolutePose, Correspondences
from covimap.nodes.geometry.estimators.resection import Focal, Resection
from covimap.nodes.mapping.calibration.focal import adopt_lens, focal_knowledge, likely_lens
from covimap.nodes.mapping.map import kernels
from covimap.nodes.mapping.map.graph import ids
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.options import MappingOptions, RegistrationOptions


def find_correspondences(scene: Scene, image: int) -> dict[int, Correspondences]:
    """By model, the best-supported one first."""
    features, points = kernels.correspondences(scene.arrays, image).T
    models = scene.point_models(points)
    found, counts = np.unique(models, return_counts=True)
    return {
        int(model): scene.correspondences(ids(features[models == model]), ids(points[models == model]))
        for model in found[np.argsort(-counts)]
    }


def resection(lens: np.ndarray, focal: Focal, side_px: int, options: RegistrationOptions, seed: int = 0) -> Resection:
    limits = options.max_error_px, options.min_inliers, options.min_inlier_share, options.sure_inliers
    return Resection(lens, focal, side_px, *limits, seed)


def localise(
    scene: Scene, image: int, found: Correspondences, options: MappingOptions, preferred: np.ndarray | None = None
) -> AbsolutePose | None:
    lens, side_px = likely_lens(scene, image), int(scene.arrays.size[scene.arrays.camera[image]].max())
    estimator = resection(lens, focal_knowledge(scene, image), side_px, options.registration, options.seed)
    return estimator.localise(found, preferred)


def best_partners_rows(scene: Scene, image: int, model: int, found: Correspondences) -> np.ndarray | None:
    """The correspondences that come from the image's strongest pair in the model, if it has several."""
    partners = scene.partners(image, model)
    if len(partners) < 2:
        return None
    return np.flatnonzero(np.isin(found.points, scene.arrays.point[scene.matches(image, partners[0])[1]]))


def register(scene: Scene, image: int, model: int, pose: AbsolutePose, found: Correspondences) -> None:
    adopt_lens(scene, image, pose.lens)
    scene.register(image, model, pose.cam_from_world, found[pose.inliers])
