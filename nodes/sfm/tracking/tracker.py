"""Follow corners with Lucas-Kanade, and choose the frames that are worth describing."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

import cv2
import numpy as np

from covimap.nodes.sfm.geometry.estimators.epipolar_inliers import MatchedPixels, find_inliers
from covimap.nodes.sfm.tracking.camera_fixed import CameraFixedTracks
from covimap.nodes.sfm.tracking.flow import Pyramid, follow_checked, pyramid
from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.protocol.messages import Lens

Payload = TypeVar("Payload")

_MAX_EPIPOLAR_ERROR_PX = 2.0
_MIN_TRACKS = 15
_SHARP_ENOUGH = 0.9  # of the recent mean
_OVERDUE = 1.25  # times the `describe_*` limits, at which even a blurred frame is described
_HURRIED = 1.35  # times the limits, while the machine is behind
_FIRST_DESCRIBED = 3  # frames that initialise a model and triangulate the first tracks
_EAGER = 0.6  # times the limits, for those first frames
_ABRUPT = 1.5  # times the limits, at which the frame before is described too
# In slow or small video, the first step from a described frame loses the faint corners, although the view is much the
# same. So that loss counts only up to a share of its limit, as long as a share of the wanted tracks is left.
_FIRST_LOSS, _ENOUGH_LEFT = 2 / 3, 0.3
_MIN_CORNER = 2e-5  # in OpenCV's measure
_MIN_CONTRAST = 1.5  # grey levels in a thumbnail, where the noise of a covered lens averages out
_RETRY_SHARE = 0.85
_MIN_USABLE_SHARE = 0.25  # corners are spaced more densely in what a mask leaves, down to this share of the picture
_WINDOW = np.ones((17, 17), np.uint8)  # a track's window, of which no pixel may be masked
_RECHECK_EVERY = 16  # undescribed frames; the tracks of a static background may hide a turning object


@dataclass
class TrackedFrame(Generic[Payload]):
    """A frame with its tracks' ids (n,) and positions (n, 2), where the first pixel's centre is at 0.

    Tracks lie only where `usable` (h, w) bool is true.
    """

    payload: Payload
    grey: np.ndarray
    pyramid: Pyramid
    ids: np.ndarray
    xy: np.ndarray
    described: bool = False
    camera_fixed: CameraFixedTracks = field(default_factory=CameraFixedTracks)
    usable: np.ndarray | None = None

    def xy_of(self, ids: np.ndarray) -> np.ndarray:
        """Return the positions (n, 2) of some of this frame's tracks."""
        return self.xy[np.searchsorted(self.ids, ids)]

    def camera_fixed_xy(self, scale: np.ndarray) -> np.ndarray | None:
        """Return a described frame's camera-fixed pixels (n, 2) in an image `scale` times as large, if it has any."""
        xy = self.camera_fixed.xy
        return ((xy + 0.5) * scale).astype(np.float32) if self.described and len(xy) else None


class Tracker(Generic[Payload]):
    """Tracks corners, and yields each frame one frame late. While `hurried`, it describes fewer frames.

    Tracks begin only in described frames, so that each can become a 3D point.
    """

    def __init__(self, options: TrackingOptions, next_id: int = 0, intrinsics: Lens | None = None) -> None:
        self.hurried = False
        self._options = options
        self._next_id = next_id
        self._lens = intrinsics or Lens()  # of the frames at their full size
        self._held: TrackedFrame[Payload] | None = None
        self._reference: TrackedFrame[Payload] | None = None  # the last described frame
        self._sound_tracks = 0.0  # of the reference, against which losses count; 0 until its first step
        self._flow = np.eye(3)  # the last motion of the picture, as a first guess of the next
        self._sharpness = 0.0
        self._described = 0
        self._undescribed = 0  # frames in a row
        self._mask: np.ndarray | None = None
        self._usable: np.ndarray | None = None

    def add(
        self, grey: np.ndarray, payload: Payload, mask: np.ndarray | None = None, *, due: bool = False
    ) -> Iterator[TrackedFrame[Payload]]:
        """Track into `grey`, and yield the frame before. `mask` is (h, w) bool at any scale, false where ignored.

        A frame that is `due` is described however little has changed.
        """
        held, levels = self._held, pyramid(grey)
        if mask is not self._mask:
            self._mask, self._usable = mask, None if mask is None else _usable(mask, grey)
        frame = self._follow(held, grey, levels, payload)
        change = self._change(frame)
        if held is not None and not held.described and change >= _ABRUPT and self._describe(held):
            frame = self._follow(held, grey, levels, payload)
            change = self._change(frame)
        if held is not None:
            yield held
        sharpness = float(cv2.norm(cv2.Laplacian(grey[::2, ::2], cv2.CV_16S), cv2.NORM_L1))
        self._sharpness += (sharpness - self._sharpness) / 4
        self._undescribed += 1
        limit = self._change_limit(sharp=sharpness >= _SHARP_ENOUGH * self._sharpness)
        if due or change >= limit or (self._undescribed % _RECHECK_EVERY == 0 and self._is_mostly_camera_fixed(frame)):
            self._describe(frame)
        self._held = frame

    def finish(self) -> Iterator[TrackedFrame[Payload]]:
        """Yield the last frame, described so that the frames before it lie between two described ones."""
        held, self._held = self._held, None
        if held is not None:
            if not held.described:
                self._describe(held)
            yield held

    def _change_limit(self, *, sharp: bool) -> float:
        """Return the change at which a frame is described."""
        due = 1 if sharp else _OVERDUE
        if self._described < _FIRST_DESCRIBED:
            return _EAGER * due
        return _HURRIED if self.hurried else due

    def _follow(
        self, last: TrackedFrame[Payload] | None, grey: np.ndarray, levels: Pyramid, payload: Payload
    ) -> TrackedFrame[Payload]:
        camera_fixed = CameraFixedTracks() if last is None else last.camera_fixed.followed(last.pyramid, levels)
        new_frame = partial(TrackedFrame, payload, grey, levels, camera_fixed=camera_fixed, usable=self._usable)
        if last is None or not len(last.ids):
            return new_frame(np.zeros(0, np.int64), np.zeros((0, 2), np.float32))
        xy, good = _lucas_kanade(last, levels, last.xy, self._flow)
        if good.mean() < 0.5:  # the motion has changed abruptly
            other_xy, other_good = _lucas_kanade(last, levels, last.xy, _phase_shift(last.grey, grey))
            xy[other_good], good = other_xy[other_good], good | other_good
        self._flow = _fit_similarity(last.xy[good], xy[good])
        if _MIN_TRACKS / 2 <= good.sum() < _RETRY_SHARE * len(good):
            xy[~good], good[~good] = _lucas_kanade(last, levels, last.xy[~good], self._flow)
        good[good] = ~camera_fixed.covers(xy[good])
        if self._usable is not None:
            good[good] = self._usable[tuple(np.round(xy[good, ::-1]).astype(int).T)]
        return new_frame(last.ids[good], xy[good])

    def _find_camera_fixed(self, frame: TrackedFrame[Payload]) -> CameraFixedTracks:
        if (reference := self._reference) is None:
            return frame.camera_fixed
        before, diagonal = reference.xy_of(frame.ids), float(np.hypot(*frame.grey.shape))
        return frame.camera_fixed.reclassified(frame.ids, before, frame.xy, reference.xy, diagonal)

    def _is_mostly_camera_fixed(self, frame: TrackedFrame[Payload]) -> bool:
        """Return whether the frame seems unchanged only because most of its tracks are camera-fixed."""
        return 2 * self._find_camera_fixed(frame).covers(frame.xy).sum() > len(frame.xy)

    def _change(self, frame: TrackedFrame[Payload]) -> float:
        """Return how far the frame is from the last described one, where 1 means that a limit is reached."""
        reference, options = self._reference, self._options
        if reference is None or len(frame.ids) < _MIN_TRACKS:
            return np.inf
        before = reference.xy_of(frame.ids)
        diagonal = np.hypot(*frame.grey.shape)
        motion = np.median(np.linalg.norm(frame.xy - before, axis=1))
        homography, _ = cv2.findHomography(before, frame.xy)
        parallax = 0.0
        if homography is not None:
            parallax = np.quantile(np.linalg.norm(_warp(before, homography) - frame.xy, axis=1), 0.8)
        if not self._sound_tracks:
            enough = len(frame.ids) >= _ENOUGH_LEFT * options.points
            most = len(frame.ids) / max(1 - _FIRST_LOSS * options.describe_lost_share, 1e-9) if enough else np.inf
            self._sound_tracks = min(len(reference.ids), most)
        return max(
            (1 - len(frame.ids) / self._sound_tracks) / options.describe_lost_share,
            float(motion / diagonal / options.describe_motion),
            float(parallax / diagonal / options.describe_parallax),
        )

    def _describe(self, frame: TrackedFrame[Payload]) -> bool:
        """Keep the epipolar inliers, and start tracks in the gaps. Returns False if the frame shows too little."""
        if cv2.resize(frame.grey, (32, 32), interpolation=cv2.INTER_AREA).std() < _MIN_CONTRAST:
            return False
        camera_fixed = self._find_camera_fixed(frame)
        free = ~camera_fixed.covers(frame.xy)
        frame.ids, frame.xy = frame.ids[free], frame.xy[free]
        ids, xy = self._epipolar_inliers(frame)
        spacing = 0.45 * np.sqrt(frame.grey.size / self._options.points)
        response = cv2.cornerMinEigenVal(frame.grey, 5)
        if frame.usable is not None:
            response *= frame.usable
            spacing *= np.sqrt(max(frame.usable.mean(), _MIN_USABLE_SHARE))
        corners = _new_corners(response, xy, spacing)
        corners = corners[~camera_fixed.covers(corners)][: max(self._options.points - len(xy), 0)]
        if len(xy) + len(corners) < 2 * _MIN_TRACKS:
            return False
        frame.ids = np.concatenate([ids, self._next_id + np.arange(len(corners))])
        frame.xy, frame.described = np.concatenate([xy, corners]), True
        self._next_id += len(corners)
        self._described, self._sound_tracks = self._described + 1, 0.0
        self._reference, frame.camera_fixed, self._undescribed = frame, camera_fixed, 0
        return True

    def _epipolar_inliers(self, frame: TrackedFrame[Payload]) -> tuple[np.ndarray, np.ndarray]:
        if self._reference is None or len(frame.ids) < _MIN_TRACKS:
            return frame.ids[:0], frame.xy[:0]
        before = self._reference.xy_of(frame.ids)
        scale = self._lens.width / frame.grey.shape[1]
        first, second = (MatchedPixels((xy + 0.5) * scale, scale, self._lens) for xy in (before, frame.xy))
        mask: np.ndarray | None = None
        if first.bent or first.may_be_panorama:
            mask = find_inliers(first, second, _MAX_EPIPOLAR_ERROR_PX).inliers
        else:
            with suppress(cv2.error):  # USAC asserts on some degenerate sets
                _, mask = cv2.findFundamentalMat(before, frame.xy, cv2.USAC_DEFAULT, _MAX_EPIPOLAR_ERROR_PX, 0.99, 200)
        kept = slice(None) if mask is None or mask.mean() < 0.5 else mask.ravel() > 0
        return frame.ids[kept], frame.xy[kept]


def _usable(mask: np.ndarray, grey: np.ndarray) -> np.ndarray:
    scaled = cv2.resize(mask.astype(np.uint8), grey.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return cv2.erode(scaled, _WINDOW) > 0


def load_tracking() -> None:
    """Load the kernels, by tracking a few frames of noise."""
    tracker, noise = Tracker[None](TrackingOptions()), np.random.default_rng(0).integers(0, 256, (24, 40), np.uint8)
    picture = cv2.resize(noise, None, fx=8, fy=8, interpolation=cv2.INTER_CUBIC)
    for shift in range(3):
        list(tracker.add(picture[:, 2 * shift :][:, :300].copy(), None, due=True))


def _lucas_kanade(
    first: TrackedFrame, second: Pyramid, xy: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the new positions (n, 2), and which of them pass the forward-backward check."""
    return follow_checked(first.pyramid, second, xy, _warp(xy, guess))


def _warp(xy: np.ndarray, transform: np.ndarray) -> np.ndarray:
    return cv2.perspectiveTransform(xy[None], transform)[0]


def _fit_similarity(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    if len(before) <= 5:
        return np.eye(3)
    fitted, _ = cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=8, maxIters=50)
    return np.eye(3) if fitted is None else np.vstack([fitted, [0, 0, 1]])


def _phase_shift(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    a, b = (cv2.resize(grey, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA) for grey in (first, second))
    window = cv2.createHanningWindow(a.shape[::-1], cv2.CV_32F)
    (x, y), _ = cv2.phaseCorrelate(a.astype(np.float32), b.astype(np.float32), window)
    return np.array([[1, 0, 4 * x], [0, 1, 4 * y], [0, 0, 1]])


def _new_corners(response: np.ndarray, taken: np.ndarray, spacing: float) -> np.ndarray:
    """Return the corners (n, 2) that keep their distance from each other and from the tracks, strongest first."""
    reach = np.ones((2 * int(spacing * 0.7) + 1,) * 2, np.uint8)
    response[tuple(np.round(taken[:, ::-1]).astype(int).T)] = np.finfo(np.float32).max
    peaks = (response == cv2.dilate(response, reach)) & (response > _MIN_CORNER) & (response < 1e30)
    y, x = np.nonzero(peaks[6:-6, 6:-6])
    best = np.argsort(-response[y + 6, x + 6], kind="stable")
    return np.column_stack([x[best] + 6, y[best] + 6]).astype(np.float32)
