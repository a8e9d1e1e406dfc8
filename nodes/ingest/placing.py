"""Store the positions of photos, the GPS tracks of streams and the ground control, and announce what changes."""

from collections import defaultdict

from msgspec.structs import replace

from covimap.protocol.codec import pack
from covimap.protocol.control import Control
from covimap.protocol.messages import PHOTO_LANE, Frame, Repositioned
from covimap.protocol.node import Node
from covimap.protocol.people import RefusedPose
from covimap.protocol.poses import GivenPose
from covimap.protocol.positions import GpsTrack, Position
from covimap.protocol.tables import BY_NAME, CONTROL, FRAMES, GPS_TRACKS, MARK_OWNERS, PHOTOS, STREAMS


class Geotagger:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._tracks: dict[int, GpsTrack | None] = {}  # by stream: a long one takes megabytes to read

    def move_photos(self, positions: dict[int, Position]) -> None:
        """Store new positions, by image. An image that has been removed is skipped."""
        txn, moved = self._node.txn, []
        for image, position in sorted(positions.items()):
            if (photo := PHOTOS.get(txn, image)) and photo.frame is None and photo.corrected(position) != photo:
                PHOTOS.put(txn, image, value=photo.corrected(position))
                moved.append(image)
        if moved:
            self._node.emit(PHOTO_LANE, Repositioned(moved))

    def set_poses(self, poses: dict[int, GivenPose]) -> None:
        txn, moved = self._node.txn, defaultdict(list)
        for image, pose in sorted(poses.items()):
            if (photo := PHOTOS.get(txn, image)) and photo.pose != pose:
                PHOTOS.put(txn, image, value=replace(photo, pose=pose))
                moved[photo.frame.stream if photo.frame else PHOTO_LANE].append(image)
        for lane, images in moved.items():
            self._node.emit(lane, Repositioned(images))

    def refuse_poses(self, image: int, poses: list[RefusedPose]) -> None:
        if photo := PHOTOS.get(self._node.txn, image):
            PHOTOS.put(
                self._node.txn, image, value=replace(photo, refused=tuple(dict.fromkeys([*photo.refused, *poses])))
            )
            self._node.emit(photo.frame.stream if photo.frame else PHOTO_LANE, Repositioned([image]))

    def set_track(self, stream: int, track: GpsTrack) -> None:
        """Store a stream's GPS track. One from a file that the user named is replaced only by another such."""
        txn, held = self._node.txn, self._track(stream)
        if not STREAMS.has(txn, stream):
            return
        if held is not None and (pack(held) == pack(track) or held.source == "file" != track.source):
            return
        GPS_TRACKS.put(txn, stream, value=track)
        self._tracks[stream] = track
        moved = []
        for (image,), photo in list(PHOTOS.items(txn)):
            if photo.frame and photo.frame.stream == stream and (frame := FRAMES.get(txn, stream, photo.frame.index)):
                PHOTOS.put(txn, image, value=photo.at(self.of_frame(stream, frame)))
                moved.append(image)
        if moved:
            self._node.emit(stream, Repositioned(moved))

    def set_control(self, control: Control | None) -> None:
        """Replace the ground control. Its names mean the images that have them now."""
        txn = self._node.txn
        holders = [image for key in MARK_OWNERS.keys(txn) if (image := BY_NAME.get(txn, *key)) is not None]
        MARK_OWNERS.clear(txn)
        CONTROL.delete(txn)
        if control is not None:
            CONTROL.put(txn, value=control)
        if holders:  # the mapper would see no change if the same control came again
            self._node.emit(PHOTO_LANE, Repositioned([image for image in holders if image >= 0]))

    def of_frame(self, stream: int, frame: Frame) -> Position | None:
        if (track := self._track(stream)) is None:
            return None
        first = FRAMES.get(self._node.txn, stream, 0) if frame.index else frame  # a track's times count from it
        return track.position(frame.index, frame.time - (first.time if first else 0.0))

    def forget(self, stream: int) -> None:
        GPS_TRACKS.delete(self._node.txn, stream)
        self._tracks.pop(stream, None)

    def _track(self, stream: int) -> GpsTrack | None:
        if stream not in self._tracks:
            self._tracks[stream] = GPS_TRACKS.get(self._node.txn, stream)
        return self._tracks[stream]
