"""Pose a video's frames in a map, and leave it unchanged.

Now and then a frame is located like a photo. In between, the points that it found are tracked.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from covimap.nodes.sfm.decoding.inspection import camera_fields, check_camera, check_size
from covimap.nodes.sfm.geometry.adjustment.pose import FocalPrior, pose_deviation_deg
from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.estimators.absolute_pose import PoseEstimator
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.tracking.flow import Pyramid, follow_checked, pyramid
from covimap.nodes.stored.localisation.locating import Fix, Locator
from covimap.nodes.stored.localisation.options import LocateOptions
from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.cameras import Camera
from covimap.protocol.folder import MapFolder
from covimap.protocol.tables import Photo

_TRACKED_MEGAPIXELS = 0.5
_MAX_POINTS = 500
_LOCATE_EVERY, _LOCATE_AT_SHARE = 12, 0.6  # frames; of the points that the last located frame had
_RETRY_EVERY = 4  # frames, after one that was not found
_STALE_S = 0.05  # a live frame of this age is only tracked, so that the delay does not add up
_MIN_INLIERS = 15
_MAX_DEVIATION_DEG = 2.0
_NEAR_IMAGES = 4
_POSES_KEPT_S = 1.0  # a running service changes them


@dataclass(frozen=True)
class Followed:
    """A frame's `cam_from_world` (3, 4) in the model with the mapper's `id`, which an export numbers `model`."""

    id: int
    model: int
    cam_from_world: np.ndarray


class Follower:
    def __init__(self, folder: MapFolder, options: LocateOptions) -> None:
        self._folder, self._options = folder, options.for_frames()
        self._locator = Locator(folder, self._options)
        self._fix: Fix | None = None
        self._pyramid: Pyramid | None = None
        self._motion = np.zeros((0, 2), np.float32)  # of the points, in the last frame
        self._located_with = self._since_located = 0
        self._failed = False
        self._poses: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._poses_at = 0.0

    def warm_up(self) -> None:
        """Load the kernels, which the first frames would otherwise wait for."""
        self._locator.warm_up()
        levels, xy = pyramid(np.zeros((64, 64), np.uint8)), np.zeros((0, 2), np.float32)
        follow_checked(levels, levels, xy, xy)

    def follow(self, grey: np.ndarray, camera: Camera | None, captured: float | None) -> Iterator[Followed | None]:
        """Yield the frame's pose, or None while lost, as soon as that is known. `captured` is for a live frame.

        If the frame is then located and its pose changes, yield that too.
        """
        zoom = min(1.0, (_TRACKED_MEGAPIXELS * 1e6 / grey.size) ** 0.5)
        small = cv2.resize(grey, None, fx=zoom, fy=zoom, interpolation=cv2.INTER_AREA) if zoom < 1 else grey
        last, self._pyramid = self._pyramid, pyramid(small)
        self._fix = tracked = self._track(self._fix, last, self._pyramid, zoom) if self._fix and last else None
        self._since_located += 1
        if tracked and captured is not None:
            yield _followed(tracked)
        if self._is_due() and (captured is None or time.time() - captured < _STALE_S):
            self._locate(grey, camera)
        if not tracked or captured is None or self._fix is not tracked:
            yield _followed(self._fix) if self._fix else None

    def _is_due(self) -> bool:
        if self._failed and self._since_located < _RETRY_EVERY:
            return False
        few = self._fix is None or len(self._fix.seen.xy) < _LOCATE_AT_SHARE * self._located_with
        return few or self._since_located >= _LOCATE_EVERY

    def _track(self, fix: Fix, last: Pyramid, levels: Pyramid, zoom: float) -> Fix | None:
        xy = (fix.seen.xy * zoom - 0.5).astype(np.float32)
        there, good = follow_checked(last, levels, xy, xy + self._motion)
        if np.count_nonzero(good) < _MIN_INLIERS:
            return None
        seen = replace(fix.seen, xy=((there + 0.5) / zoom).astype(np.float32))[good]
        estimator = PoseEstimator(seen, self._options.registration.max_error_px)
        pose = estimator.estimate_near(fix.cam_from_world, fix.intrinsics)
        if len(pose.inliers) < max(_MIN_INLIERS, len(seen.xy) / 2):
            return None
        self._motion, seen = (there - xy)[good][pose.inliers], seen[pose.inliers]
        known = FocalPrior(float(fix.intrinsics[FOCAL]), 1e-4)
        deviation_deg = pose_deviation_deg(pose.cam_from_world, fix.intrinsics, seen.xyz, seen.xy, seen.weight, known)
        return (
            replace(fix, cam_from_world=pose.cam_from_world, seen=seen) if deviation_deg < _MAX_DEVIATION_DEG else None
        )

    def _locate(self, grey: np.ndarray, camera: Camera | None) -> None:
        height, width = grey.shape
        check_size(width, height)
        if camera:
            check_camera(camera, width, height)
        photo, data = Photo("frame", "", width, height), cv2.imencode(".bmp", grey)[1].tobytes()
        photo.camera, photo.lens_model = camera_fields(camera)
        tracked = self._fix
        fix = self._locator.find(photo, data, *((self._near(tracked), tracked.camera) if tracked else (None, None)))
        self._since_located, self._failed = 0, isinstance(fix, str)
        if isinstance(fix, Fix) and (tracked is None or 2 * len(fix.seen.xy) > len(tracked.seen.xy)):
            self._fix = replace(fix, seen=fix.seen[np.arange(min(len(fix.seen.xy), _MAX_POINTS))])
            self._located_with = len(self._fix.seen.xy)
            usual = np.median(self._motion, axis=0) if tracked else np.zeros(2)
            self._motion = np.tile(usual.astype(np.float32), (self._located_with, 1))

    def _near(self, fix: Fix) -> list[int] | None:
        """Return the images whose views are nearest to the tracked pose's, or None if its model has gone."""
        if self._poses is None or time.monotonic() - self._poses_at > _POSES_KEPT_S:
            with StoredMap.open(self._folder) as stored:
                posed = {image: known for image, known in stored.placements.items() if known.model >= 0}
            poses = np.reshape([known.cam_from_world for known in posed.values()], (-1, 3, 4))
            self._poses = np.array(list(posed)), np.array([known.model for known in posed.values()]), poses
            self._poses_at = time.monotonic()
        images, poses = (values[self._poses[1] == fix.model] for values in self._poses[::2])
        centre = centres(fix.cam_from_world)
        depth = np.median(np.linalg.norm(fix.seen.xyz - centre, axis=1))
        apart = np.linalg.norm(centres(poses) - centre, axis=1) / depth
        apart += np.linalg.norm(poses[:, 2, :3] - fix.cam_from_world[2, :3], axis=1)
        return images[np.argsort(apart)[:_NEAR_IMAGES]].tolist() or None


def _followed(fix: Fix) -> Followed:
    return Followed(fix.model, fix.number, fix.cam_from_world)
