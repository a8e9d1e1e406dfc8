"""Match the poses or local positions of a file to the photos and frames that are fed, or that the map holds."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from covimap.protocol import tables
from covimap.protocol.cameras import Camera, turn_rotation
from covimap.protocol.features import read_frame
from covimap.protocol.feeding.sources import Source
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Receipt
from covimap.protocol.poses import GivenPose
from covimap.protocol.store import reading

_DATED_S = 1e8  # later times count from 1970. Such a trajectory begins with a video whose times do not.
_SAME_TIME_S = 0.01  # at most, between a frame and its pose, and half the trajectory's step


@dataclass(frozen=True)
class PoseTrack:
    """A video's poses `by_index` of the frame, and `by_time` in seconds."""

    by_index: dict[int, GivenPose] = field(default_factory=dict)
    by_time: dict[float, GivenPose] = field(default_factory=dict)


@dataclass(frozen=True)
class FeedPoses:
    """By the source that is fed, or by the id of an image or a stream that the map holds.

    Rotations and `cameras` are of the upright pictures. The cameras are refined, unless the poses are `held`.
    """

    photos: dict[Source | int, GivenPose] = field(default_factory=dict)
    videos: dict[Source | int, PoseTrack] = field(default_factory=dict)
    cameras: dict[Source, Camera] = field(default_factory=dict)
    held: bool = False

    def __bool__(self) -> bool:
        return bool(self.photos or self.videos)

    def by_image(self, folder: MapFolder, receipts: Mapping[Source, Receipt]) -> dict[int, GivenPose]:
        """Return the pose of each photo and described frame, once the sources are stored."""
        images = {key if isinstance(key, int) else receipts[key].image: key for key in self.photos}
        streams = {key if isinstance(key, int) else receipts[key].stream: track for key, track in self.videos.items()}
        times, found = {stream: np.array(sorted(track.by_time)) for stream, track in streams.items()}, {}
        with reading(folder.store("ingest")) as txn:
            for (image,), photo in tables.PHOTOS.items(txn):
                if image in images:
                    found[image] = _in_sensor_frame(self.photos[images[image]], photo)
                elif photo.frame and (track := streams.get(photo.frame.stream)) and (frame := read_frame(txn, photo)):
                    pose = track.by_index.get(frame.index) or _at_time(track, times[photo.frame.stream], frame.time)
                    found |= {image: pose} if pose else {}
        return found


def _in_sensor_frame(pose: GivenPose, photo: tables.Photo) -> GivenPose:
    if not pose.oriented or not photo.turns:
        return pose
    return replace(pose, rotation=tuple((turn_rotation(photo.turns) @ pose.matrix()[:, :3]).ravel().tolist()))


def _at_time(track: PoseTrack, times: np.ndarray, time: float) -> GivenPose | None:
    if not len(times):
        return None
    if time < _DATED_S < times[0]:
        time += float(times[0])
    nearest = float(times[np.abs(times - time).argmin()])
    step = float(np.median(np.diff(times))) if len(times) > 1 else 0.0
    return track.by_time[nearest] if abs(nearest - time) <= max(min(step / 2, _SAME_TIME_S), 1e-6) else None
