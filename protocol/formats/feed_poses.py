"""Give a feed the poses of `--poses`, or the local positions of `--positions`."""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from covimap.protocol.cameras import PANORAMA, Camera, turn_rotation
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.given_poses import FeedPoses, PoseTrack
from covimap.protocol.feeding.sources import Source
from covimap.protocol.formats.media import MediaIndex, MediaItem
from covimap.protocol.formats.pose_files import ListedPose, read_poses
from covimap.protocol.formats.sheet import Sheet
from covimap.protocol.formats.text import quoted
from covimap.protocol.names import safe_name
from covimap.protocol.poses import GivenPose

_ONE_CAMERA = 0.02  # of the focal length; a phone's autofocus changes it by less
_SAME_SHAPE = 0.01
_TURNS_AS_STORED = {3: 2, 6: 3, 8: 1}  # by EXIF orientation, from the upright picture
_ORIENTATION = 0x0112
_NAMED = 3


def with_listed_poses(feed: Feed, file: str | os.PathLike[str], hold: bool, map_folder: Path | None) -> Feed:
    """Apply `--poses` and `--hold-poses` to the feed. The file may also name what `map_folder` holds."""
    if map_folder is None:
        raise UsageError("--poses cannot be uploaded; feed it with --map")
    listed, timed = read_poses(file)
    source, media = safe_name(Path(file).resolve().name), MediaIndex(feed.sources, map_folder, feed.masking, feed.fps)
    matcher = _Matcher(file, media, timed)
    for pose in listed:
        matcher.add(pose.name, GivenPose.of(pose.cam_from_world, held=hold, source=source), pose)
    poses, remarks = matcher.finish(strict=not timed)
    if feed.camera is None:
        cameras = {item.source: camera for item, camera in matcher.cameras.items() if item.source}
        poses = replace(poses, cameras=cameras if hold else _shared(cameras))
    return replace(feed, poses=replace(poses, held=hold), remarks=(*feed.remarks, *remarks))


def with_local_positions(feed: Feed, sheet: Sheet, map_folder: Path | None) -> Feed:
    """Apply a table of names with x, y and z in metres, which names no system of coordinates."""
    file = sheet.file
    if map_folder is None:
        raise UsageError(f"{file.path}: local positions cannot be uploaded; feed them with --map")
    matcher = _Matcher(file.path, MediaIndex(feed.sources, map_folder, feed.masking, feed.fps), timed=False)
    for row in sheet.rows:
        place = [sheet.length(row, role, role) for role in ("x", "y", "z")]
        centre = tuple(value for value in place if value is not None and np.isfinite(value))
        if len(centre) < 3 or not row.cells.get("name"):
            raise file.error("a local position needs a name, and x, y and z in metres", row.line)
        deviation = sheet.length(row, "horizontal", "accuracy") if row.has("horizontal") else None
        matcher.add(row.cells["name"], GivenPose(centre, (), False, safe_name(file.path.name), deviation or None))
    poses, remarks = matcher.finish(strict=False)
    return replace(feed, poses=poses, remarks=(*feed.remarks, *remarks))


class _Matcher:
    """Collects the poses by what they are of. In a trajectory, a name that is no file's is a video's time."""

    def __init__(self, path: str | os.PathLike[str], media: MediaIndex, timed: bool) -> None:
        self.cameras: dict[MediaItem, Camera] = {}
        self._path, self._media, self._timed = path, media, timed
        self._photos: dict[MediaItem, tuple[str, GivenPose]] = {}
        self._tracks: dict[MediaItem, PoseTrack] = defaultdict(PoseTrack)
        self._unmatched: dict[str, GivenPose] = {}

    def add(self, name: str, pose: GivenPose, listed: ListedPose | None = None) -> None:
        try:
            photo = self._media.find(name)
            frame = None if photo or (self._timed and not _is_index(name)) else self._media.find_frame(name)
        except ValueError as error:
            raise CovimapError(f"{self._path}: {error}") from None
        if photo:
            if (item := photo[0]) in self._photos:
                raise CovimapError(
                    f"{self._path}: {quoted(name)} and {quoted(self._photos[item][0])} both mean {item.name}"
                )
            self._photos[item] = name, self._fitted(item, pose, listed) if listed else pose
        elif frame:
            self._tracks[frame[0]].by_index[frame[1]] = pose
            if listed and listed.camera:
                self.cameras.setdefault(frame[0], listed.camera)
        else:
            self._unmatched[name] = pose

    def _fitted(self, item: MediaItem, pose: GivenPose, listed: ListedPose) -> GivenPose:
        """Return the pose of the upright picture, and note its camera at the file's size.

        COLMAP ignores EXIF's orientation, so a camera of the stored shape is taken to be of the stored pixels.
        """
        if listed.camera is None or not (stored := item.stored_size()):
            return pose
        turns, camera = _TURNS_AS_STORED.get(item.tags().get(_ORIENTATION, 1), 0), listed.camera
        as_stored = _has_shape(listed.size, stored)
        size = stored if as_stored else stored[::-1]
        if not (as_stored or (turns % 2 and _has_shape(listed.size, size))):
            sizes = "{} x {} pixels, and the photo has {} x {}".format(*listed.size, *stored)
            raise CovimapError(f"{self._path}: the camera of {quoted(listed.name)} is for {sizes}")
        camera = _scaled(camera, size[0] / listed.size[0], size[1] / listed.size[1])
        if as_stored and turns and camera.model != PANORAMA:
            camera, upright = camera.turned(*size, -turns), turn_rotation(-turns) @ pose.matrix()
            pose = GivenPose.of(upright, held=pose.held, source=pose.source)
        self.cameras[item] = camera
        return pose

    def finish(self, *, strict: bool) -> tuple[FeedPoses, list[str]]:
        """Return the poses, and remarks. If `strict`, a name that means no image is an error."""
        if self._timed and self._unmatched and not (self._photos or self._tracks):
            self._match_times()
        missing = list(self._unmatched)
        some = ", ".join(map(quoted, missing[:_NAMED])) + f" and {len(missing) - _NAMED} more" * (len(missing) > _NAMED)
        if missing and (strict or not (self._photos or self._tracks)):
            raise CovimapError(f"{self._path}: it has poses of images that are neither fed nor in the map: {some}")
        photos = {_key(item): pose for item, (_, pose) in self._photos.items()}
        poses = FeedPoses(photos, {_key(item): track for item, track in self._tracks.items()})
        return poses, [f"{self._path}: no image is called {some}, so those lines are not used"] * bool(missing)

    def _match_times(self) -> None:
        """Take the times as the one video's, or else pair the poses off with the photos in their order."""
        with suppress(ValueError):
            timed = sorted(((float(name), pose) for name, pose in self._unmatched.items()), key=lambda row: row[0])
            photos = [item for item in self._media.fed if not item.video]
            if len(videos := self._media.videos) == 1 and not photos:
                self._tracks[videos[0]].by_time.update(timed)
            elif len(photos) == len(timed):
                self._photos = {photo: ("", pose) for photo, (_, pose) in zip(photos, timed, strict=True)}
            else:
                return
            self._unmatched = {}


def _is_index(name: str) -> bool:
    """Return whether a trajectory's first cell is a frame's name, with leading zeros or a folder, and not a time."""
    return "/" in name or (name.isdecimal() and len(name) == 6)


def _key(item: MediaItem) -> Source | int:
    key = item.source or item.number
    assert key is not None
    return key


def _has_shape(size: Sequence[int], other: Sequence[int]) -> bool:
    return abs(size[0] * other[1] / max(size[1] * other[0], 1) - 1) < _SAME_SHAPE


def _scaled(camera: Camera, across: float, down: float) -> Camera:
    factors = {"f": across, "fx": across, "cx": across, "w": across, "fy": down, "cy": down, "h": down}
    return Camera(camera.model, tuple(value * factors.get(name, 1.0) for name, value in camera.named().items()))


def _shared(cameras: dict[Source, Camera]) -> dict[Source, Camera]:
    """Replace cameras that differ as little as one phone's do by their median, so that they are refined as one."""

    def pixels(camera: Camera) -> np.ndarray:
        return np.array([value for name, value in camera.named().items() if name[0] in "fcwh"])

    shared, left = dict[Source, Camera](), list(cameras)
    while left:
        first = cameras[left[0]]
        alike = [s for s in left if cameras[s].model == first.model]
        alike = [s for s in alike if np.abs(pixels(cameras[s]) - pixels(first)).max() < _ONE_CAMERA * first.params[0]]
        median = np.median([cameras[source].params for source in alike], axis=0)
        shared |= dict.fromkeys(alike, Camera(first.model, tuple(median.tolist())))
        left = [source for source in left if source not in shared]
    return shared
