"""Ingest's side of a stream: its row, its frames, and the described frames that the mapper has retired."""

from itertools import takewhile

from msgspec.structs import replace

from covimap.nodes.ingest.catalogue import Catalogue
from covimap.nodes.ingest.placing import Geotagger
from covimap.nodes.sfm.decoding.inspection import camera_fields, check_camera, check_size
from covimap.nodes.sfm.decoding.masks import is_same_mask, stream_mask
from covimap.protocol import messages, tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.names import frame_name, safe_name, text_digest
from covimap.protocol.node import Node
from covimap.protocol.rigs import RigSlot
from covimap.protocol.tables import FRAMES, PHOTOS, RETIRED, STREAMS, TRACK_IDS, FramePlace, Photo, Stream

_GAP_KEPT = 300  # frames; of a gap between described frames the mapper poses only the last 150 again
_REMOVED = "the stream has been removed from the map"


class Streams:
    def __init__(self, node: Node, catalogue: Catalogue, geotagger: Geotagger) -> None:
        self._node = node
        self._catalogue = catalogue
        self._geotagger = geotagger
        self._mapping = node.peer("mapping")
        self._dropped_up_to: dict[int, int] = {}  # by stream

    def was_removed(self, number: int) -> bool:
        """Return whether an upload's stream is gone, and if so discard its file, which may have arrived since."""
        if not number or STREAMS.has(self._node.txn, number):
            return False
        self._discard_upload(number)
        return True

    def open(self, request: messages.OpenStream) -> messages.StreamOpened:
        node, name = self._node, safe_name(request.name)
        if self.was_removed(request.stream):
            raise CovimapError(_REMOVED)
        number = -(self._catalogue.find(text_digest(request.key)) or 0)
        size = request.width, request.height
        masks = tables.StreamMasks(stream_mask(request.masks, name, size), request.frame_masks)
        if number <= 0:
            check_size(*size)
            if request.camera is not None:
                check_camera(request.camera, *size)
            new = self._catalogue.unused(name), request.key, *size, request.live
            number = self._begin(Stream(*new, request.camera, hints=request.hints))
        if masks != tables.StreamMasks():
            number = self._mask(number, masks, request)
        self._catalogue.clear_rejection(name)
        stream = self._stream(number)
        stream.live, stream.length = stream.live or request.live, request.length or stream.length
        STREAMS.put(node.txn, number, value=stream)
        identity = number, stream.name, stream.width, stream.height
        position = stream.next_index, stream.next_track, stream.next_time
        state = stream.ended and not stream.live, stream.live, stream.warning
        mask = (tables.STREAM_MASKS.get(node.txn, number) or masks).whole
        return messages.StreamOpened(request.ticket, *identity, *position, *state, mask)

    def _begin(self, stream: Stream) -> int:
        number = self._node.count("streams")
        STREAMS.put(self._node.txn, number, value=stream)
        self._catalogue.enter(stream.name, text_digest(stream.key), -number)
        return number

    def _mask(self, number: int, masks: tables.StreamMasks, request: messages.OpenStream) -> int:
        """Store the masks, and return the stream's number.

        A recording that was read with other masks begins again, as a new stream. A live one goes on with these.
        """
        txn, stream = self._node.txn, self._stream(number)
        held = tables.STREAM_MASKS.get(txn, number) or tables.StreamMasks()
        same = masks.frames == held.frames and is_same_mask(masks.whole, held.whole)
        if not same and stream.next_index and not (stream.live or request.live):
            track = tables.GPS_TRACKS.get(txn, number)
            self.remove(number)
            identity = stream.name, stream.key, stream.width, stream.height, False
            number = self._begin(Stream(*identity, stream.camera, hints=stream.hints))
            if track is not None:
                self._geotagger.set_track(number, track)
        tables.STREAM_MASKS.put(txn, number, value=masks)
        return number

    def _stream(self, number: int) -> Stream:
        stream = STREAMS.get(self._node.txn, number) if number > 0 else None
        if stream is None:
            raise CovimapError(_REMOVED)
        return stream

    def add(self, request: messages.AddFrames) -> None:
        node, number = self._node, request.stream
        stream = self._stream(number)
        try:
            for frame in request.frames:
                if frame.index >= stream.next_index:
                    if not stream.live and frame.index % messages.TIDY_EVERY_FRAMES == 0:
                        self._tidy(number, stream)
                    self._add(number, stream, frame, request)
            stream.next_index = max(stream.next_index, request.shed_to)
        finally:
            STREAMS.put(node.txn, number, value=stream)
        if stream.live:
            self._tidy(number, stream)

    def _tidy(self, number: int, stream: Stream) -> None:
        self.delete_retired()
        self._drop_old_tracks(number, stream)

    def delete_retired(self) -> None:
        with self._mapping.read() as txn:
            retired = [image for (image,) in RETIRED.keys(txn)]
        for image in reversed(retired):  # the members of a cluster before its representative
            if photo := PHOTOS.get(self._node.txn, image):
                self._catalogue.delete(image, photo)
                if place := photo.frame:  # the frames before it are posed again only when it is
                    self._drop_tracks(place.stream, place.previous + 1, place.index + 1)

    def _drop_old_tracks(self, number: int, stream: Stream) -> None:
        """Drop the tracks of old posed frames: a camera at rest has none described, and would fill the disk."""
        start = max(self._dropped_up_to.get(number, 0), stream.last_described + 1)
        with self._mapping.read() as txn:
            end = (tables.STREAM_PROGRESS.get(txn, number) or tables.StreamProgress()).index - _GAP_KEPT
            rows = takewhile(lambda row: row[0] < (number, end), tables.FRAME_POSES.items(txn, number, start))
            posed = [index for (_, index), _ in rows]
        for index in posed:
            self._drop_tracks(number, index, index + 1)
        self._dropped_up_to[number] = max(start, end)

    def _drop_tracks(self, number: int, start: int, end: int) -> None:
        """Empty the tracks of the frames from `start` to `end`. The rows stay, as the record of their arrival."""
        txn = self._node.txn
        for key, frame in list(takewhile(lambda row: row[0] < (number, end), FRAMES.items(txn, number, start))):
            if len(frame.tracks):
                FRAMES.put(txn, *key, value=replace(frame, tracks=frame.tracks[:0], xy=frame.xy[:0]))

    def _add(self, number: int, stream: Stream, frame: messages.Frame, request: messages.AddFrames) -> None:
        tracks, picture, mask = frame.tracks, request.pictures.get(frame.index), request.masks.get(frame.index, b"")
        if picture is None:
            self._node.emit(number, messages.Tracked(frame.index))
        else:
            name, digest = frame_name(stream.name, frame.index), text_digest(f"{number}/{frame.index}")
            place = FramePlace(number, frame.index, stream.last_described)
            photo = Photo(name, digest, stream.width, stream.height, device=f"stream {number}", frame=place)
            photo.hints, photo.slot = stream.hints, RigSlot.at_time(stream.hints.sensor, frame.time)
            photo.camera, photo.lens_model = camera_fields(stream.camera)
            photo = photo.at(self._geotagger.of_frame(number, frame))
            self._catalogue.add(photo, picture, mask, request.features.get(frame.index))
            stream.last_described = frame.index
        FRAMES.put(self._node.txn, number, frame.index, value=frame)
        self._node.count("images")
        stream.frames += 1
        stream.next_index, stream.next_time, stream.ended = frame.index + 1, frame.time, False
        if len(tracks) and (int(tracks[-1]) - stream.next_track) % TRACK_IDS < TRACK_IDS // 2:
            stream.next_track = (int(tracks[-1]) + 1) % TRACK_IDS

    def note(self, request: messages.NoteStream) -> None:
        stream = self._stream(request.stream)
        stream.ended, stream.warning = request.ended, request.warning
        STREAMS.put(self._node.txn, request.stream, value=stream)
        if request.ended:
            self._discard_upload(request.stream)

    def forget_frame(self, place: FramePlace) -> None:
        stream = self._stream(place.stream)
        stream.frames -= 1
        FRAMES.delete(self._node.txn, place.stream, place.index)
        STREAMS.put(self._node.txn, place.stream, value=stream)

    def remove(self, number: int) -> None:
        """Remove a stream. A tracking process that still reads it is refused its next frames, and ends."""
        txn = self._node.txn
        if number <= 0 or (stream := STREAMS.get(txn, number)) is None:
            return
        for image, photo in PHOTOS.by_id(txn).items():
            if photo.frame is not None and photo.frame.stream == number:
                self._catalogue.delete(image, photo)
        for key in list(FRAMES.keys(txn, number)):
            FRAMES.delete(txn, *key)
        STREAMS.delete(txn, number)
        tables.STREAM_MASKS.delete(txn, number)
        self._geotagger.forget(number)
        self._catalogue.free_name(stream.name, text_digest(stream.key), live=stream.live)
        self._node.count("removed", stream.frames)
        self._discard_upload(number)

    def _discard_upload(self, number: int) -> None:
        self._catalogue.discard_file(self._node.folder.uploads / str(number))
