"""Match a stream's described frames through their tracks, and pose the frames between them."""

from bisect import bisect_left, bisect_right, insort
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import Protocol

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL, READOUT
from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences, PoseEstimator
from covimap.nodes.sfm.geometry.rolling_shutter import row_phase
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.registration.moving_objects import strict_limit
from covimap.nodes.sfm.scene.changes import Change
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.features import concatenate
from covimap.protocol.messages import Frame, Keypoints
from covimap.protocol.tables import FramePlace, FramePose

_STEPS_BACK = (1, 2, 4, 8)  # the longer steps offer the parallax that an initial pair needs
_MIN_SHARED_TRACKS = 8  # as many as fix an epipolar geometry
_TRACK_NOISE = 2.0  # times that of a detected feature, which does not drift; chosen, not fitted
_READOUT_S = 0.03  # that a slow rolling shutter takes from the first row to the last
_MIN_INLIERS = 8  # over twice the three that fix a pose
_MIN_INLIER_SHARE = 0.5  # tracks hold few outliers, so a right pose has the majority
_MAX_AHEAD = 60  # frames; few tracks last longer
_MAX_POSED_AGAIN = 150  # frames of one gap; a camera at rest may leave a gap of hours


class FrameStore(Protocol):
    """Where frames and their poses are kept, since they are too many to hold in memory."""

    def frames(self, stream: int, start: int, end: int) -> Iterator[Frame]: ...

    def pose(self, stream: int, index: int) -> FramePose | None: ...

    def set_pose(self, stream: int, index: int, pose: FramePose | None) -> None: ...

    def anchored(self, image: int) -> list[tuple[int, ...]]:
        """Return the stream and index of each frame whose pose is relative to this image."""


@dataclass(frozen=True)
class _Anchors:
    """Described frames with a pose in one model, nearest first, and the points of their tracks."""

    images: list[int]
    tracks: np.ndarray
    points: np.ndarray


def with_tracks(keypoints: Keypoints, frame: Frame) -> Keypoints:
    """Return a described frame's features followed by its tracked points, each coloured like the nearest feature."""
    colours = np.full((len(frame.xy), 3), 128, np.uint8)
    if len(keypoints.xy) and len(frame.xy):
        xy = keypoints.xy[:1000]
        nearness = frame.xy @ xy.T
        nearness -= (xy**2).sum(axis=1) / 2
        colours = keypoints.colours[nearness.argmax(axis=1)]
    noise = np.full(len(frame.xy), _TRACK_NOISE * frame.noise, np.float32)
    return concatenate(keypoints, Keypoints(frame.xy, noise, colours))


class Frames:
    """Poses tracked frames. `reached` is each stream's last index; `fresh` collects frames that get their first pose.

    It fills `skew_px` with how far a rolling shutter may have skewed each described frame.
    """

    def __init__(
        self, scene: Reconstruction, store: FrameStore, skew_px: dict[int, float], options: MappingOptions
    ) -> None:
        self.places: dict[int, FramePlace] = {}  # by described frame
        self.described: dict[int, list[tuple[int, int]]] = defaultdict(list)  # index and image, by stream
        self.reached: dict[int, int] = {}
        self.fresh: list[tuple[int, Frame, FramePose]] = []
        self.anchored: Counter[int] = Counter()  # by image, the frames whose poses are relative to it
        self.store = store
        self._tracks: dict[int, np.ndarray] = {}  # by described frame, the rising track ids of its tracked features
        self._ahead: dict[int, int] = {}  # by stream, the last index that `pose_ahead` has tried
        self._skew_px = skew_px
        self._scene = scene
        self._options = options
        self._posed = scene.changes.cursor("frames", Change.REGISTERED | Change.REESTIMATED | Change.REFINED)
        self._lost = scene.changes.cursor("lost anchors", Change.UNREGISTERED)

    def enter(self, image: int, place: FramePlace, tracks: np.ndarray) -> None:
        self.places[image], self._tracks[image] = place, tracks
        insort(self.described[place.stream], (place.index, image))
        described = self.described[place.stream]
        if row := bisect_left(described, (place.index, image)):
            self._estimate_skew(place.stream, described[row - 1], described[row])

    def _estimate_skew(self, stream: int, *two: tuple[int, int]) -> None:
        """Estimate the rolling-shutter skew from the image motion between two described frames, each (index, image)."""
        frames = [frame for index, _ in two for frame in self.store.frames(stream, index, index + 1)]
        if len(frames) < 2 or frames[1].time <= frames[0].time:
            return
        _, here, there = np.intersect1d(frames[0].tracks, frames[1].tracks, True, return_indices=True)
        if len(here) >= _MIN_SHARED_TRACKS:
            moved = np.median(np.linalg.norm(frames[0].xy[here] - frames[1].xy[there], axis=1))
            self._skew_px[two[1][1]] = skew = float(moved / (frames[1].time - frames[0].time) * _READOUT_S)
            self._skew_px.setdefault(two[0][1], skew)

    def track_velocities(self, image: int) -> np.ndarray | None:
        """Return how fast each tracked point of a described frame moves, in pixels a second (n, 2), or NaN."""
        place = self.places[image]
        frame = next(self.store.frames(place.stream, place.index, place.index + 1), None)
        if frame is None or len(frame.tracks) != len(self._tracks[image]):  # it is being removed
            return None
        return self._velocities(place.stream, frame)

    def _velocities(self, stream: int, frame: Frame) -> np.ndarray:
        """Average over the frames on both sides. One that the mapper has not reached may or may not be stored yet."""
        end = max(min(frame.index + 2, self.reached.get(stream, -1) + 1), frame.index)
        sums, counts = np.zeros(frame.xy.shape), np.zeros((len(frame.xy), 1))
        for other in self.store.frames(stream, max(frame.index - 1, 0), end):
            if other.time != frame.time:
                _, here, there = np.intersect1d(frame.tracks, other.tracks, True, return_indices=True)
                sums[here] += (other.xy[there] - frame.xy[here]) / (other.time - frame.time)
                counts[here] += 1
        return sums / np.where(counts > 0, counts, np.nan)

    def _rectified(self, stream: int, frame: Frame, image: int) -> Frame:
        """Return a frame with its points where a global shutter would have seen them. `image` has its camera."""
        a = self._scene.arrays
        if not (readout := self._scene.intrinsics(image)[READOUT]):
            return frame
        skew = self._velocities(stream, frame) * row_phase(frame.xy, *a.size[a.camera[image]])[:, None]
        known = np.isfinite(skew[:, 0])
        if not known.any():
            return frame
        return replace(frame, tracks=frame.tracks[known], xy=(frame.xy - readout * skew)[known].astype(np.float32))

    def find(self, stream: int, index: int) -> tuple[int, FramePose | None]:
        """Return a frame's image if it is a described one or else -1, and its relative pose if it has one."""
        described = self.described.get(stream, [])
        row = bisect_left(described, (index, -1))
        image = described[row][1] if row < len(described) and described[row][0] == index else -1
        return image, self.store.pose(stream, index)

    def leave(self, image: int) -> None:
        for stream, index in self.store.anchored(image):
            self.set_pose(stream, index, None)
        if place := self.places.pop(image, None):
            self.described[place.stream].remove((place.index, image))
            del self._tracks[image]

    def tracked_matches(self, image: int) -> dict[int, np.ndarray]:
        """Return the matches (n, 2) that tracks give this image with earlier described frames, by the earlier one."""
        if image not in self.places:
            return {}
        place, found = self.places[image], {}
        row = bisect_left(self.described[place.stream], (place.index, image))
        for other in (self.described[place.stream][row - back][1] for back in _STEPS_BACK if back <= row):
            _, here, there = np.intersect1d(self._tracks[image], self._tracks[other], True, return_indices=True)
            if len(here) >= _MIN_SHARED_TRACKS:
                found[other] = np.column_stack([self._first_track(image) + here, self._first_track(other) + there])
        return found

    def _first_track(self, image: int) -> int:
        return self._scene.first_tracked(image) - int(self._scene.arrays.first[image])

    def follow(self, stream: int, index: int) -> None:
        """Pose a frame as it arrives. It is posed again once a described frame follows it."""
        self.reached[stream] = index
        if index > self._ahead.get(stream, -1) or self.store.pose(stream, index) is None:
            self._pose_gap(stream, index, index + 1)

    def pose_ahead(self, stream: int, captured_before: float) -> None:
        """Pose the frames that are queued behind a described one, from their tracks to earlier described frames."""
        reached = self.reached.get(stream, -1)
        start = max(reached, self._ahead.get(stream, -1)) + 1
        waiting = self.store.frames(stream, start, reached + 1 + _MAX_AHEAD)
        if overdue := [frame.index for frame in takewhile(lambda frame: frame.captured < captured_before, waiting)]:
            self._ahead[stream] = overdue[-1]
            self._pose_gap(stream, start, overdue[-1] + 1, self._options.registration.sure_inliers // 2)

    def update(self) -> None:
        """Pose the frames on both sides of each image that has a new pose, and drop those that lost their anchor."""
        gaps = set()
        for image in self._lost.take():
            for stream, index in self.store.anchored(image):
                self.set_pose(stream, index, None)
        for image in self.places.keys() & self._posed.take():
            place = self.places[image]
            described = self.described[place.stream]
            gaps.add((place.stream, place.previous + 1, place.index))
            if (row := bisect_right(described, (place.index, image))) == len(described):
                gaps.add((place.stream, place.index + 1, self.reached.get(place.stream, -1) + 1))
            elif self.places[described[row][1]].previous == place.index:
                gaps.add((place.stream, place.index + 1, described[row][0]))
        for gap in sorted(gaps):
            self._pose_gap(*gap)

    def _anchors(self, stream: int, index: int) -> list[_Anchors]:
        scene, described = self._scene, self.described[stream]
        row = bisect_left(described, (index, -1))
        by_model: dict[int, list[int]] = defaultdict(list)
        for near in (row - 1, row, row - 2, row + 1):
            if 0 <= near < len(described) and (model := scene.model_of(described[near][1])) >= 0:
                by_model[model].append(described[near][1])
        found = []
        for images in by_model.values():
            tracks = np.concatenate([self._tracks[image] for image in images])
            points = np.concatenate([scene.arrays.point[scene.first_tracked(i) : scene.first_added(i)] for i in images])
            tracks, first = np.unique(tracks[points >= 0], return_index=True)
            found.append(_Anchors(images, tracks, points[points >= 0][first]))
        return sorted(found, key=lambda anchors: -len(anchors.tracks))

    def _pose_gap(self, stream: int, start: int, end: int, min_inliers: int = _MIN_INLIERS) -> None:
        """Pose the frames from `start` up to `end`, which lie between the same two described frames."""
        choices = self._anchors(stream, start) if start < end else []
        if not choices:
            return
        a, last = self._scene.arrays, None
        for frame in self.store.frames(stream, start, end):
            known = self.store.pose(stream, frame.index)
            if known is not None and frame.index < end - _MAX_POSED_AGAIN:
                continue
            for anchors in choices:
                if last is None and (before := self.store.pose(stream, max(frame.index - 1, 0))) is not None:
                    last = self.cam_from_world(before)
                image, zoom = anchors.images[0], self._zoom(anchors, frame.index)
                seen, guess = self._rectified(stream, frame, image), a.pose[image] if last is None else last
                pose = self._estimate_pose(seen, anchors, zoom, guess, min_inliers)
                if pose is not None:
                    last, relative = pose, self.relative(pose, image, int(a.camera[image]), frame.time, zoom)
                    self.set_pose(stream, frame.index, relative)
                    if known is None:
                        self.fresh.append((stream, frame, relative))
                    break

    def _zoom(self, anchors: _Anchors, index: int) -> float:
        """Return a frame's focal length over its nearest anchor's, interpolated between the anchors around it."""
        images, nearest_focal = sorted(anchors.images), self._scene.intrinsics(anchors.images[0])[FOCAL]
        focals = [self._scene.intrinsics(image)[FOCAL] / nearest_focal for image in images]
        return float(np.interp(index, [self.places[image].index for image in images], focals))

    def _estimate_pose(
        self, frame: Frame, anchors: _Anchors, zoom: float, guess: np.ndarray, min_inliers: int
    ) -> np.ndarray | None:
        _, seen, rows = np.intersect1d(frame.tracks, anchors.tracks, True, return_indices=True)
        if len(seen) < min_inliers:
            return None
        scene, points = self._scene, anchors.points[rows]
        weight = np.full(len(seen), 1 / (_TRACK_NOISE * frame.noise), np.float32)
        found = Correspondences(seen, points, scene.arrays.xyz[points], frame.xy[seen], weight)
        estimator = PoseEstimator(found, self._options.triangulation.max_error_px, self._options.seed)
        intrinsics, needed = scene.intrinsics(anchors.images[0]).copy(), max(min_inliers, _MIN_INLIER_SHARE * len(seen))
        intrinsics[FOCAL] *= zoom
        pose = estimator.estimate_near(guess, intrinsics)
        if len(pose.inliers) < max(needed, 0.8 * len(seen)):
            pose = max(pose, estimator.estimate(intrinsics), key=lambda other: len(other.inliers))
        if anchors.images[0] in scene.moving:  # its edges drag tracks along, and a loose fit would follow them in part
            strict = PoseEstimator(found, strict_limit(scene, anchors.images[0]), self._options.seed)
            tight = strict.estimate(intrinsics)
            pose = tight if len(tight.inliers) >= needed else pose
        return pose.cam_from_world if len(pose.inliers) >= needed else None

    def relative(
        self, cam_from_world: np.ndarray, anchor: int, camera: int, time: float, zoom: float = 1.0
    ) -> FramePose:
        a = self._scene.arrays
        rotation = cam_from_world[:, :3] @ a.pose[anchor, :, :3].T
        translation = (cam_from_world[:, 3] - rotation @ a.pose[anchor, :, 3]) / a.scale[anchor]
        return FramePose(anchor, camera, np.column_stack([rotation, translation]).ravel().tolist(), time, zoom)

    def cam_from_world(self, pose: FramePose) -> np.ndarray:
        return pose.cam_from_world(self._scene.arrays.pose[pose.anchor], float(self._scene.arrays.scale[pose.anchor]))

    def set_pose(self, stream: int, index: int, pose: FramePose | None) -> None:
        if (before := self.store.pose(stream, index)) is not None:
            self.anchored[before.anchor] -= 1
            if not self.anchored[before.anchor]:
                del self.anchored[before.anchor]
        if pose is not None:
            self.anchored[pose.anchor] += 1
        self.store.set_pose(stream, index, pose)
