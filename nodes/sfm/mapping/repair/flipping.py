"""Localise a photo against other images' points twice, as it is and flipped, and compare the two fits.

A symmetric building also fits its own mirror image, but only as well as it was built. The right way round, a photo
fits to the noise of its features. So the size of the errors decides, and not only the number of matches.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.diagnostics.diagnostics import Descriptors
from covimap.nodes.sfm.geometry.descriptor_matching import mirrored, mutual_matches
from covimap.nodes.sfm.geometry.estimators.absolute_pose import PoseEstimator
from covimap.nodes.sfm.geometry.estimators.focal_length import plausible_focals
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.scene.reconstruction import Reconstruction

_FEATURES, _POINTS = 2048, 1024  # of the photo and of each reference image, the strongest; bounds on the work
_FOCAL_SAMPLES = 16
_MORE_INLIERS, _SMALLER_ERROR = 1.5, 0.7  # factors by which one fit is clearly better than another


@dataclass(frozen=True)
class PoseFit:
    """A pose's `inliers` within the adjustment's loss scale, and the median error of all that it registers with.

    Without a pose there are no inliers, and the error is infinite.
    """

    inliers: int = 0
    error_px: float = np.inf

    @classmethod
    def of(cls, errors: np.ndarray, options: MappingOptions) -> "PoseFit":
        if len(errors) < options.registration.min_inliers:
            return cls()
        return cls(int(np.count_nonzero(errors <= options.adjustment.loss_scale_px)), float(np.median(errors)))

    def is_clearly_closer_than(self, other: "PoseFit") -> bool:
        return self.error_px < _SMALLER_ERROR * other.error_px

    def is_clearly_better_than(self, other: "PoseFit") -> bool:
        return self.inliers > _MORE_INLIERS * other.inliers and self.is_clearly_closer_than(other)


def fit_to_points(
    scene: Reconstruction,
    descriptors: Descriptors,
    image: int,
    references: list[int],
    suspects: Collection[int],
    options: MappingOptions,
    *,
    flipped: bool,
) -> PoseFit:
    """Match the photo anew with the points of the `references`, which are of one model, and estimate its pose.

    Only points that two images beside the `suspects` see are used, so that no suspect vouches for another.
    """
    a, own, reliable = scene.arrays, descriptors(image)[:_FEATURES], _seen_by_others(scene, suspects)
    own = mirrored(own) if flipped else own
    matches = [np.zeros((0, 2), np.int64)]
    for other in references:
        theirs, seen = descriptors(other), scene.observed(other)
        seen = seen[seen - a.first[other] < len(theirs)]
        seen = seen[reliable[a.point[seen]]][:_POINTS]
        rows, columns = mutual_matches(own, theirs[seen - a.first[other]])
        matches.append(np.column_stack([a.first[image] + rows, a.point[seen[columns]]]))
    features, points = np.unique(np.concatenate(matches), axis=0).T
    if len(features) < options.registration.min_inliers:
        return PoseFit()

    found, size = scene.correspondences(features, points), a.size[a.camera[image]]
    if flipped:
        found.xy[:, 0] = size[0] - found.xy[:, 0]
    estimator = PoseEstimator(found, options.registration.max_error_px, options.seed)
    # A lens that was fitted to this photo alone may have absorbed its mirroring, so its group's is the start.
    intrinsics, scale_px = a.intrinsics[a.group[a.camera[image]]], options.adjustment.loss_scale_px
    if any(a.group[a.camera[other]] == a.group[a.camera[image]] for other in references):
        pose = estimator.estimate(intrinsics)
    else:
        pose = estimator.estimate_with_focal(intrinsics, plausible_focals(int(size.max()), _FOCAL_SAMPLES))
    pose = estimator.score(*found[pose.inliers].refine(pose.cam_from_world, pose.intrinsics, scale_px, focal=True))
    return PoseFit.of(found[pose.inliers].errors(pose.cam_from_world, pose.intrinsics), options)


def fit_as_posed(scene: Reconstruction, image: int, suspects: Collection[int], options: MappingOptions) -> PoseFit:
    """Return the fit of the pose that the photo has, which features beyond its strongest may have given it."""
    seen = scene.observed(image)
    return PoseFit.of(scene.errors(seen[_seen_by_others(scene, suspects)[scene.arrays.point[seen]]]), options)


def _seen_by_others(scene: Reconstruction, suspects: Collection[int]) -> np.ndarray:
    a = scene.arrays
    return a.length - np.bincount(a.point[np.concatenate([scene.observed(i) for i in suspects])], None, len(a.xyz)) >= 2
