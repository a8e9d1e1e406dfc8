"""Localise an image: find its pose and any uncertain focal length, and choose between duplicate structures."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.estimators.absolute_pose import AbsolutePose, Correspondences, PoseEstimator
from covimap.nodes.sfm.geometry.estimators.focal_length import plausible_focals, usual_focal

_FOCAL_SAMPLES = 16  # a fifth apart, from where the refinement converges
_GOOD_SHARE = 0.6  # of the features; intrinsics that fit so many are near enough to be refined without a search
# Margins by which an image must contradict a calibrated camera: a free parameter always fits a little better.
_MORE_INLIERS = 1.5
_SMALLER_ERROR = 0.6  # of the median
_OTHER_FOCAL = 0.03  # in log scale; as far as EXIF is trusted


class Focal(Enum):
    """How well the camera's focal length is known."""

    KNOWN = auto()
    SHARED = auto()  # calibrated on other images, from which this one may differ
    OWN = auto()  # another image's, in a group whose images each have their own
    NOMINAL = auto()  # from the file, and not yet adjusted
    UNKNOWN = auto()


@dataclass(frozen=True)
class Resection:
    """For an image whose longer side has `side_px`. It takes `sure_inliers` to contradict a shared focal length."""

    intrinsics: np.ndarray
    focal: Focal
    side_px: int
    max_error_px: float
    min_inliers: int
    min_inlier_share: float
    sure_inliers: int
    seed: int = 0

    def localise(self, found: Correspondences, preferred: np.ndarray | None = None) -> AbsolutePose | None:
        """Return the image's pose, or None. Of two possible poses, take the one that fits the `preferred` rows.

        Those are the best-matched neighbour's. A mapped duplicate of a facade offers more points than the edge of the
        map does, but fewer matches.
        """
        pose = self._localise(found)
        if preferred is None:
            return pose
        if pose is not None and np.isin(preferred, pose.inliers).sum() >= self.min_inlier_share * len(preferred):
            return pose
        other = self._localise(found[preferred])
        return pose if other is None else AbsolutePose(other.cam_from_world, other.intrinsics, preferred[other.inliers])

    def _localise(self, found: Correspondences) -> AbsolutePose | None:
        if (distinct := found.distinct) < self.min_inliers:
            return None
        estimator = PoseEstimator(found, self.max_error_px, self.seed, usual_focal(self.side_px))
        pose = estimator.estimate(self.intrinsics)
        if self.focal is Focal.UNKNOWN:
            pose = estimator.free_focal(pose)
        if len(pose.inliers) < _GOOD_SHARE * distinct and self.focal is not Focal.KNOWN:
            free = estimator.estimate_with_focal(self.intrinsics, plausible_focals(self.side_px, _FOCAL_SAMPLES))
            margin = _MORE_INLIERS if self.focal is Focal.SHARED else 1.0
            pose = free if len(free.inliers) >= margin * len(pose.inliers) else pose
        if self.focal is Focal.OWN and len(pose.inliers) >= self.sure_inliers:
            pose = estimator.score(*found[pose.inliers].refine(pose.cam_from_world, pose.intrinsics, focal=True))
        if self.focal is Focal.SHARED and len(pose.inliers) >= self.sure_inliers:
            own = with_other_focal(found[pose.inliers], pose.cam_from_world, pose.intrinsics)
            pose = estimator.score(*own) if own else pose
        return pose if len(pose.inliers) >= max(self.min_inliers, self.min_inlier_share * distinct) else None


def with_other_focal(
    found: Correspondences, cam_from_world: np.ndarray, intrinsics: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return a pose and intrinsics with a clearly different focal length, if they fit clearly better."""
    pose, other = found.refine(cam_from_world, intrinsics, focal=True)
    if abs(np.log(other[FOCAL] / intrinsics[FOCAL])) < _OTHER_FOCAL:
        return None
    before, after = np.median(found.errors(cam_from_world, intrinsics)), np.median(found.errors(pose, other))
    return (pose, other) if after < _SMALLER_ERROR * before else None
