"""Follow corners with Lucas-Kanade, and choose the frames that are worth describing."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import cv2
import numpy as np

from covimap.nodes.sfm.geometry.estimators.two_lenses import Side, explain
from covimap.nodes.sfm.tracking.camera_fixed import Attached
from covimap.nodes.sfm.tracking.flow import Pyramid, follow, pyramid
from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.protocol.messages import Lens

Payload = TypeVar("Payload")

_ALL_LEVELS, _RETURN_LEVELS = 5, 2
_MAX_RETURN_ERROR_PX = 0.7
_MAX_EPIPOLAR_ERROR_PX = 2.0
_MIN_TRACKS = 15
_SHARP_ENOUGH = 0.9  # of the recent mean
_OVERDUE = 1.25  # times the limits, when even a blurred frame is described
_HURRIED = 1.35  # times the limits, while the machine is behind
_FIRST_DESCRIBED = 3  # frames that give the first tracks their points, and start a model
_EAGER = 0.6  # times the limits, for those
_COLLAPSE = 1.5  # times the limits, when the frame before is described too
_MIN_CORNER = 2e-5  # in OpenCV's measure
_MIN_CONTRAST = 1.5  # grey levels in a thumbnail, where the noise of a covered lens averages out
_RETRY_SHARE = 0.85
_MIN_USABLE_SHARE = 0.25  # corners move together into what a mask leaves, down to this share of the picture
_WINDOW = np.ones((17, 17), np.uint8)  # what a track sees round it, of which no pixel may be masked
_LOOK_EVERY = 16  # frames in which none is described: a backdrop may hide that something turns before it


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
    attached: Attached = field(default_factory=Attached)
    usable: np.ndarray | None = None

    def attached_xy(self, scale: np.ndarray) -> np.ndarray | None:
        """For a `Frame` whose picture is `scale` times as large."""
        xy = self.attached.xy
        return ((xy + 0.5) * scale).astype(np.float32) if self.described and len(xy) else None


class Tracker(Generic[Payload]):
    """Tracks begin only in described frames, so that each can become a point. Views come out one frame late.

    While `hurried`, fewer frames are described.
    """

    def __init__(self, options: TrackingOptions, next_id: int = 0, intrinsics: Lens | None = None) -> None:
        self.hurried = False
        self._options = options
        self._next_id = next_id
        self._lens = intrinsics or Lens()  # of the frames at their full size
        self._held: TrackedFrame[Payload] | None = None
        self._reference: TrackedFrame[Payload] | None = None  # the last described view
        self._flow = np.eye(3)  # the last motion of the picture, as a first guess of the next
        self._sharpness = 0.0
        self._described = 0
        self._undescribed = 0  # frames in a row
        self._mask: np.ndarray | None = None
        self._usable: np.ndarray | None = None

    def add(
        self, grey: np.ndarray, payload: Payload, mask: np.ndarray | None = None
    ) -> Iterator[TrackedFrame[Payload]]:
        """`mask` is (h, w) bool at any scale, and false where the picture is ignored."""
        held, levels = self._held, pyramid(grey)
        if mask is not self._mask:
            self._mask, self._usable = mask, None if mask is None else _usable(mask, grey)
        view = self._follow(held, grey, levels, payload)
        change = self._change(view)
        if held is not None and not held.described and change >= _COLLAPSE and self._describe(held):
            view = self._follow(held, grey, levels, payload)
            change = self._change(view)
        if held is not None:
            yield held
        sharpness = float(cv2.norm(cv2.Laplacian(grey[::2, ::2], cv2.CV_16S), cv2.NORM_L1))
        self._sharpness += (sharpness - self._sharpness) / 4
        self._undescribed += 1
        if change >= self._due(sharp=sharpness >= _SHARP_ENOUGH * self._sharpness) or self._is_held_back(view):
            self._describe(view)
        self._held = view

    def finish(self) -> Iterator[TrackedFrame[Payload]]:
        """The last view, which is described so that the frames before it lie between two."""
        held, self._held = self._held, None
        if held is not None:
            if not held.described:
                self._describe(held)
            yield held

    def _due(self, *, sharp: bool) -> float:
        """The change at which a frame is described."""
        due = 1 if sharp else _OVERDUE
        if self._described < _FIRST_DESCRIBED:
            return _EAGER * due
        return _HURRIED if self.hurried else due

    def _follow(
        self, last: TrackedFrame[Payload] | None, grey: np.ndarray, levels: Pyramid, payload: Payload
    ) -> TrackedFrame[Payload]:
        attached = Attached() if last is None else last.attached.followed(last.pyramid, levels)
        if last is None or not len(last.ids):
            nothing = np.zeros(0, np.int64), np.zeros((0, 2), np.float32)
            return TrackedFrame(payload, grey, levels, *nothing, attached=attached, usable=self._usable)
        xy, good = _lucas_kanade(last, levels, last.xy, self._flow)
        if good.mean() < 0.5:  # the motion has changed abruptly
            other_xy, other_good = _lucas_kanade(last, levels, last.xy, _shift(last.grey, grey))
            xy[other_good], good = other_xy[other_good], good | other_good
        self._flow = _motion(last.xy[good], xy[good])
        if _MIN_TRACKS / 2 <= good.sum() < _RETRY_SHARE * len(good):
            xy[~good], good[~good] = _lucas_kanade(last, levels, last.xy[~good], self._flow)
        good[good] = ~attached.covers(xy[good])
        if self._usable is not None:
            good[good] = self._usable[tuple(np.round(xy[good, ::-1]).astype(int).T)]
        return TrackedFrame(payload, grey, levels, last.ids[good], xy[good], attached=attached, usable=self._usable)

    def _judge(self, view: TrackedFrame[Payload]) -> Attached:
        if (reference := self._reference) is None:
            return view.attached
        before = reference.xy[np.searchsorted(reference.ids, view.ids)]
        return view.attached.judged(view.ids, before, view.xy, reference.xy, float(np.hypot(*view.grey.shape)))

    def _is_held_back(self, view: TrackedFrame[Payload]) -> bool:
        """Whether the view seems unchanged because most of its tracks move with the camera."""
        return self._undescribed % _LOOK_EVERY == 0 and 2 * self._judge(view).covers(view.xy).sum() > len(view.xy)

    def _change(self, view: TrackedFrame[Payload]) -> float:
        """How far the view is from the last described one; 1 at the first limit."""
        reference, options = self._reference, self._options
        if reference is None or len(view.ids) < _MIN_TRACKS:
            return np.inf
        before = reference.xy[np.searchsorted(reference.ids, view.ids)]
        diagonal = np.hypot(*view.grey.shape)
        motion = np.median(np.linalg.norm(view.xy - before, axis=1))
        homography, _ = cv2.findHomography(before, view.xy)
        parallax = (
            0.0
            if homography is None
            else np.quantile(np.linalg.norm(_moved(before, homography) - view.xy, axis=1), 0.8)
        )
        return max(
            (1 - len(view.ids) / len(reference.ids)) / options.describe_lost_share,
            float(motion / diagonal / options.describe_motion),
            float(parallax / diagonal / options.describe_parallax),
        )

    def _describe(self, view: TrackedFrame[Payload]) -> bool:
        """Keep the tracks that one camera motion explains, and fill the gaps. False if the frame shows too little."""
        if cv2.resize(view.grey, (32, 32), interpolation=cv2.INTER_AREA).std() < _MIN_CONTRAST:
            return False
        attached = self._judge(view)
        free = ~attached.covers(view.xy)
        view.ids, view.xy = view.ids[free], view.xy[free]
        ids, xy = self._rigid(view)
        spacing = 0.45 * np.sqrt(view.grey.size / self._options.points)
        strength = cv2.cornerMinEigenVal(view.grey, 5)
        if view.usable is not None:
            strength *= view.usable
            spacing *= np.sqrt(max(view.usable.mean(), _MIN_USABLE_SHARE))
        corners = _new_corners(strength, xy, spacing)
        corners = corners[~attached.covers(corners)][: max(self._options.points - len(xy), 0)]
        if len(xy) + len(corners) < 2 * _MIN_TRACKS:
            return False
        view.ids = np.concatenate([ids, self._next_id + np.arange(len(corners))])
        view.xy, view.described = np.concatenate([xy, corners]), True
        self._next_id += len(corners)
        self._described += 1
        self._reference, view.attached, self._undescribed = view, attached, 0
        return True

    def _rigid(self, view: TrackedFrame[Payload]) -> tuple[np.ndarray, np.ndarray]:
        if self._reference is None or len(view.ids) < _MIN_TRACKS:
            return view.ids[:0], view.xy[:0]
        before = self._reference.xy[np.searchsorted(self._reference.ids, view.ids)]
        scale = self._lens.width / view.grey.shape[1]
        first, second = (Side((xy + 0.5) * scale, scale, self._lens) for xy in (before, view.xy))
        mask: np.ndarray | None = None
        if first.bent or first.may_be_panorama:
            mask = explain(first, second, _MAX_EPIPOLAR_ERROR_PX).inliers
        else:
            with suppress(cv2.error):  # USAC asserts on some degenerate sets
                _, mask = cv2.findFundamentalMat(before, view.xy, cv2.USAC_DEFAULT, _MAX_EPIPOLAR_ERROR_PX, 0.99, 200)
        kept = slice(None) if mask is None or mask.mean() < 0.5 else mask.ravel() > 0
        return view.ids[kept], view.xy[kept]


def _usable(mask: np.ndarray, grey: np.ndarray) -> np.ndarray:
    scaled = cv2.resize(mask.astype(np.uint8), grey.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return cv2.erode(scaled, _WINDOW) > 0


def _lucas_kanade(
    first: TrackedFrame, second: Pyramid, xy: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New positions, and which of them lead back to the old ones."""
    there, good = follow(first.pyramid, second, xy, _moved(xy, guess), _ALL_LEVELS)
    good &= ((there > 2) & (there < np.array(first.grey.shape[::-1]) - 3)).all(axis=1)
    back, returned = follow(second, first.pyramid, there[good], xy[good], _RETURN_LEVELS)
    good[good] = returned & (np.linalg.norm(back - xy[good], axis=1) < _MAX_RETURN_ERROR_PX)
    return there, good


def _moved(xy: np.ndarray, transform: np.ndarray) -> np.ndarray:
    return cv2.perspectiveTransform(xy[None], transform)[0]


def _motion(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    fitted = (
        cv2.estimateAffinePartial2D(before, after, ransacReprojThreshold=8, maxIters=50)[0] if len(before) > 5 else None
    )
    return np.eye(3) if fitted is None else np.vstack([fitted, [0, 0, 1]])


def _shift(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    a, b = (
        cv2.resize(grey, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA).astype("f4") for grey in (first, second)
    )
    (x, y), _ = cv2.phaseCorrelate(a, b, cv2.createHanningWindow(a.shape[::-1], cv2.CV_32F))
    return np.array([[1, 0, 4 * x], [0, 1, 4 * y], [0, 0, 1]])


def _new_corners(strength: np.ndarray, taken: np.ndarray, spacing: float) -> np.ndarray:
    """The local maxima that keep their distance from each other and from the tracks, strongest first."""
    reach = np.ones((2 * int(spacing * 0.7) + 1,) * 2, np.uint8)
    strength[tuple(np.round(taken[:, ::-1]).astype(int).T)] = np.finfo(np.float32).max
    peaks = (strength == cv2.dilate(strength, reach)) & (strength > _MIN_CORNER) & (strength < 1e30)
    y, x = np.nonzero(peaks[6:-6, 6:-6])
    best = np.argsort(-strength[y + 6, x + 6], kind="stable")
    return np.column_stack([x[best] + 6, y[best] + 6]).astype(np.float32)
