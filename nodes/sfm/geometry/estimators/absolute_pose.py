"""A camera's pose from 2D-3D correspondences: P3P in LO-RANSAC, then Gauss-Newton."""

from dataclasses import dataclass

import numpy as np
import poselib

from covimap.nodes.sfm.geometry.adjustment.pose import FocalPrior, refine_pose
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.cameras.models import with_focal
from covimap.nodes.sfm.geometry.cameras.projection import bearings, reprojection_errors
from covimap.nodes.sfm.geometry.estimators.sampling import UNIT_CAMERA, evenly, on_planes

_MAX_SAMPLED = 400  # correspondences in RANSAC, a bound on its work; the refinement uses all
_ITERATIONS = 1000  # find three inliers among a quarter, the least share that registers, with a chance of 1 - 1e-7
_ITERATIONS_PER_FOCAL = 150  # the same with a chance of 0.9, and neighbouring focal lengths try again
_LOSS_SCALE = 2.0  # in units of a feature's noise: half of triangulation's limit


@dataclass(frozen=True)
class Correspondences:
    """Of one image: `features` at pixels `xy` (n, 2), with 1 / noise as `weight`, may show `points` at `xyz` (n, 3).

    A feature or a point may occur in several rows, and counts once.
    """

    features: np.ndarray
    points: np.ndarray
    xyz: np.ndarray
    xy: np.ndarray
    weight: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Correspondences":
        return Correspondences(self.features[rows], self.points[rows], self.xyz[rows], self.xy[rows], self.weight[rows])

    @property
    def distinct(self) -> int:
        return len(np.unique(self.features))

    def errors(self, cam_from_world: np.ndarray, intrinsics: np.ndarray) -> np.ndarray:
        """Return the reprojection errors (n,), in units of each feature's noise."""
        return reprojection_errors(intrinsics, cam_from_world, self.xyz, self.xy) * self.weight

    def refine(
        self,
        cam_from_world: np.ndarray,
        intrinsics: np.ndarray,
        scale_px: float = _LOSS_SCALE,
        *,
        focal: bool = False,
        prior: FocalPrior | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        return refine_pose(cam_from_world, intrinsics, self.xyz, self.xy, self.weight, scale_px, focal, prior)


@dataclass(frozen=True)
class AbsolutePose:
    """A pose, the intrinsics that it assumes, and the rows of the inlier correspondences, best first."""

    cam_from_world: np.ndarray
    intrinsics: np.ndarray
    inliers: np.ndarray


@dataclass(frozen=True)
class PoseEstimator:
    found: Correspondences
    max_error_px: float
    seed: int = 0
    prior: FocalPrior | None = None  # for where the focal length is free

    def score(self, cam_from_world: np.ndarray, intrinsics: np.ndarray) -> AbsolutePose:
        errors = self.found.errors(cam_from_world, intrinsics)
        rows = np.argsort(errors, kind="stable")[: np.count_nonzero(errors <= self.max_error_px)]
        for names in (self.found.features, self.found.points):
            rows = rows[np.sort(np.unique(names[rows], return_index=True)[1])]
        return AbsolutePose(cam_from_world, intrinsics, rows)

    def estimate(self, intrinsics: np.ndarray) -> AbsolutePose:
        return self._refine(self._ransac(intrinsics, _ITERATIONS), focal=False)

    def estimate_near(self, guess: np.ndarray, intrinsics: np.ndarray) -> AbsolutePose:
        """Refine a `guess` (3, 4) at `cam_from_world`, without RANSAC."""
        return self._refine(self.score(*self.found.refine(guess, intrinsics, self.max_error_px)), focal=False)

    def estimate_with_focal(self, intrinsics: np.ndarray, focals_px: np.ndarray) -> AbsolutePose:
        """Estimate the pose and the focal length, starting from the best of `focals_px`."""
        tries = [self._ransac(with_focal(intrinsics, focal), _ITERATIONS_PER_FOCAL) for focal in focals_px]
        return self.free_focal(min(tries, key=self._cost))

    def free_focal(self, pose: AbsolutePose) -> AbsolutePose:
        """Refine a pose with its focal length, and once more with the inliers that this gains."""
        return self._refine(self._refine(pose, focal=True), focal=True)

    def _cost(self, pose: AbsolutePose) -> float:
        return float(np.minimum(self.found.errors(pose.cam_from_world, pose.intrinsics), self.max_error_px).sum())

    def _ransac(self, intrinsics: np.ndarray, iterations: int) -> AbsolutePose:
        found, sampled = self.found, evenly(len(self.found.xy), _MAX_SAMPLED)
        rows, (plane,), (view_from_cam,) = on_planes(bearings(intrinsics, found.xy[sampled].copy()))
        limit = self.max_error_px / float(np.median(found.weight)) / intrinsics[FOCAL]
        ransac = {"max_reproj_error": limit, "min_iterations": 30, "max_iterations": iterations, "seed": self.seed}
        pose, _ = poselib.estimate_absolute_pose(
            plane, found.xyz[sampled][rows], UNIT_CAMERA, ransac, {"max_iterations": 0}
        )
        return self.score(view_from_cam.T @ pose.Rt, intrinsics)

    def _refine(self, pose: AbsolutePose, *, focal: bool) -> AbsolutePose:
        inliers = self.found[pose.inliers]
        return self.score(*inliers.refine(pose.cam_from_world, pose.intrinsics, focal=focal, prior=self.prior))
