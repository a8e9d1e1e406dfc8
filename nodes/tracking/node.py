"""A tracking process: read one source to its end, and hand its frames to ingest."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Literal, NamedTuple

import cv2
import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.sfm.tracking.tracker import TrackedFrame, Tracker, load_tracking
from covimap.nodes.tracking.masking import FrameMasks, MaskFiles
from covimap.nodes.video.decoding import DecodedFrame, has_shape, stream_key
from covimap.nodes.video.opening import Trust
from covimap.nodes.video.pacing import Lag, Numbered, SeenFrames, every_frame, freshest_frames, paced
from covimap.nodes.video.sources import open_source
from covimap.protocol import messages
from covimap.protocol.codec import unpack
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.formats.videos import own_track
from covimap.protocol.messages import Lens, Receipt, StreamOpened, VideoSource
from covimap.protocol.positions import GpsTrack
from covimap.protocol.requests import Requester
from covimap.protocol.store import open_reader
from covimap.protocol.tables import STREAM_PROGRESS, TRACK_IDS, StreamProgress

_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 95]
_BATCH_S = {False: 0.25, True: 0.05}  # by whether anyone waits for the poses; each batch costs five commits
_HURRY_SHARE = 0.25  # of the delay at which frames are shed
_SHEDDING_REPORT_S = 0.5
_BACK_OFF_S = (0.5, 30.0)
_GIVE_UP_S = 7.0
_RECONNECTION_GAP_S = 1.0  # in the stream's time, however long it took
_RIG_BEAT_S = 0.5  # all cameras of a rig describe the first frame of each such span, and these tie them together
_BROADCAST_OVER = "was a live stream and is now a recording; to map the recording, remove the stream first"

log = logging.getLogger(__name__)


class _MaskedFrame(NamedTuple):
    number: int
    picture: DecodedFrame
    mask: np.ndarray | None


class SourceReader:
    """One connection to a source."""

    def __init__(
        self,
        folder: MapFolder,
        requester: Requester,
        source: VideoSource,
        options: TrackingOptions,
        seen: SeenFrames,
        masks: MaskFiles,
    ) -> None:
        self._requester, self._source, self._options, self._seen = requester, source, options, seen
        self._mapping = open_reader(folder.store("mapping"))
        trust = Trust(options.trusted_certificate, options.refuse_untrusted)
        self.video = open_source(source, options.timeout_s, trust)
        self._fresh: Numbered | None = None
        self._batch: list[messages.Frame] = []
        self._batch_pictures: dict[int, bytes] = {}
        self._batch_masks: dict[int, bytes] = {}
        self.added = 0
        try:
            pictures = self.video.pictures()
            if (first := next(pictures, None)) is None:
                raise CovimapError(self.video.damage or "holds no frame that can be decoded")
            self._pictures: Iterator[DecodedFrame] = chain([first], pictures)
            if self.video.live:  # read while ingest is asked, or the first frames would seem to arrive all at once
                live = paced(seen.unseen(self._pictures)) if self.video.buffered else self._pictures
                self._fresh = freshest_frames(enumerate(live), options.max_delay_s / 2)
            self._camera = first.camera(source.camera)
            if masks.frames:  # a folder of the wrong masks shows before there is a stream
                masks.of_frame(min(masks.frames), source.name, first.size)
            self.stream = self._open_stream(first.size, masks)
            self.gps_remarks = self._send_gps_track()
            self._masks = FrameMasks(masks, self.stream.mask, source.name, first.size)
        except CovimapError:
            self.close()
            raise

    def close(self) -> None:
        self.video.stop()
        for _ in self._fresh or ():  # until its thread has left the source
            pass
        self.video.close()

    def _open_stream(self, size: tuple[int, int], masks: MaskFiles) -> StreamOpened:
        """Open the stream at ingest. A live source that shows another part of its sensor gets a new stream."""
        source, live, key = self._source, self.video.live, stream_key(self._source)
        identity = source.name, *size, live, self._camera, source.stream
        contents = masks.whole, masks.frames_digest, self.video.length, source.hints
        stream: StreamOpened = self._requester.ask("ingest", messages.OpenStream, key, *identity, *contents)
        known = stream.width, stream.height
        if live and (size != known if source.kind == "device" else not has_shape(size, known)):
            key = f"{key} {size[0]}x{size[1]}"
            return self._requester.ask("ingest", messages.OpenStream, key, *identity, *contents)
        return stream

    def _send_gps_track(self) -> str:
        """Send the GPS track first, so that each frame is stored with its position. Returns remarks for the user."""
        source, remarks = self._source, list[str]()
        found = unpack(source.track, GpsTrack) if source.track else None
        if found is None and source.kind == "file":
            found = own_track(Path(os.fsdecode(source.location)), remarks.append)
        if found is not None:
            self._requester.ask("ingest", messages.SetPositions, {}, {self.stream.stream: found})
        return "; ".join(remarks).encode(errors="replace").decode()

    def note(self, ended: bool, trouble: str = "") -> str:
        """Store the stream's state. Returns its warning."""
        warning = "; ".join(filter(None, (trouble, self._masks.damage, self.video.tls_warning, self.gps_remarks)))
        self._requester.ask("ingest", messages.NoteStream, self.stream.stream, ended, warning)
        return warning

    def _new_pictures(self, lag: Lag) -> Numbered:
        start = self.stream.next_index
        if self._fresh is not None:
            return ((start + number, picture) for number, picture in self._fresh)
        if self.stream.live:  # a broadcast that is over
            return every_frame(enumerate(self._seen.rest(self._pictures), start), lag, realtime=False)
        return every_frame(islice(enumerate(self._pictures), start, None), lag, self._source.realtime)

    def _mapped(self) -> int:
        with self._mapping.read() as txn:
            return (STREAM_PROGRESS.get(txn, self.stream.stream) or StreamProgress()).index

    def run(self) -> None:
        stream, live, lag = self.stream, self.video.live, Lag(self._mapped)
        awaited = live or self._source.realtime
        sent_at, reached, shedding, describe = 0.0, 0, False, False
        for view, frame in self._track(self._new_pictures(lag), lag):
            if not reached:  # only now is the trouble over: a stalled server may well answer
                self.note(False)
            if frame.index and frame.index % messages.TIDY_EVERY_FRAMES == 0 and not awaited:
                self._send_batch(reached, lag)
                barrier = self._requester.ask("ingest", messages.EndFeed, True)
                self._requester.ask("mapping", messages.AwaitBarrier, [stream.stream], barrier.number)
            shedding = live and lag.seconds() > self._options.max_delay_s / (2 if shedding else 1)
            describe |= view.described  # if that frame is shed, the next one sent stands in for it
            if not shedding:
                self._batch.append(frame)
                if describe:
                    describe = False
                    colour = view.payload.picture.convert((stream.width, stream.height), False)
                    self._batch_pictures[frame.index] = cv2.imencode(".jpg", colour, _JPEG)[1].tobytes()
                    if view.payload.mask is not None:
                        self._batch_masks[frame.index] = self._masks.stored(view.payload.mask)
            reached = frame.index + 1
            batch_s = _SHEDDING_REPORT_S if shedding else _BATCH_S[awaited]
            if self._batch_pictures or time.monotonic() - sent_at >= batch_s:
                self._send_batch(reached, lag)
                sent_at = time.monotonic()
        self._send_batch(reached, lag)

    def _send_batch(self, reached: int, lag: Lag) -> None:
        frames, pictures, masks = self._batch, self._batch_pictures, self._batch_masks
        self._batch, self._batch_pictures, self._batch_masks = [], {}, {}
        self._requester.ask("ingest", messages.AddFrames, self.stream.stream, frames, pictures, reached, masks)
        self.added += len(frames)
        for frame in frames:
            lag.note(frame.index, frame.captured)

    def _track(self, pictures: Numbered, lag: Lag) -> Iterator[tuple[TrackedFrame[_MaskedFrame], messages.Frame]]:
        stream = self.stream
        full = np.array([stream.width, stream.height])
        zoom = min(1.0, (self._options.megapixels * 1e6 / full.prod()) ** 0.5)
        width, height = np.round(full * zoom).astype(int).tolist()
        scale = full / (width, height)
        offset = None if stream.live else 0.0
        intrinsics = Lens.of(stream.width, stream.height, self._camera)
        tracker: Tracker[_MaskedFrame] = Tracker(self._options, stream.next_track, intrinsics)
        shown = (_MaskedFrame(n, picture, self._masks.of(n, picture)) for n, picture in pictures)
        sensor = self._source.hints.sensor

        def views() -> Iterator[TrackedFrame[_MaskedFrame]]:
            beat = None
            for frame in shown:
                last, beat = beat, round(frame.picture.time, 3) // _RIG_BEAT_S
                due = bool(sensor and sensor.rig) and beat != last
                yield from tracker.add(frame.picture.convert((width, height), True), frame, frame.mask, due=due)

        for view in chain(views(), tracker.finish()):
            index, picture, _ = view.payload
            if self.video.live or self._source.realtime:
                tracker.hurried = lag.seconds() > self._options.max_delay_s * _HURRY_SHARE
            if offset is None:
                resumed = stream.next_index and not picture.stamped
                offset = stream.next_time + _RECONNECTION_GAP_S - picture.time if resumed else 0.0
            tracks, xy = (view.ids % TRACK_IDS).astype(np.int32), ((view.xy + 0.5) * scale).astype(np.float32)
            points = tracks, xy, float(scale.mean()), view.camera_fixed_xy(scale)
            yield view, messages.Frame(index, offset + picture.time, picture.captured, *points)


def track(
    folder: MapFolder, source: VideoSource, options: TrackingOptions, opened: Callable[[Receipt], None]
) -> Receipt:
    """Follow a source until it ends, reconnecting to a live one. `opened` is called once frames can flow."""
    cv2.setNumThreads(1)
    requester = Requester(folder)
    if source.kind == "pushed":  # its producer waits for this, and so no frame is shed for it
        load_tracking()
    try:
        connect = partial(SourceReader, folder, requester, options=options, seen=SeenFrames(), masks=MaskFiles(source))
        reader = connect(source)
    except CovimapError as error:
        return requester.ask("ingest", messages.Reject, source.name, str(error), source.stream)
    stream = reader.stream
    opened(Receipt(0, stream.name, "accepted", cause=reader.video.tls_warning, stream=stream.stream))
    may_have_more = source.kind == "sequence" or (source.kind == "url" and stream.warning)
    if stream.ended and not may_have_more:
        return Receipt(0, stream.name, "duplicate", None, reader.gps_remarks, stream.stream)
    try:
        last, trouble = _follow(reader, connect, source)
        warning = last.note(True, trouble)
    except CovimapError as error:  # ingest has refused: the stream was removed, or the disk is full
        return Receipt(0, stream.name, "rejected", cause=str(error), stream=stream.stream)
    if stream.live and not reader.video.live:
        return Receipt(0, stream.name, "duplicate", None, _BROADCAST_OVER, stream.stream)
    outcome: Literal["duplicate", "accepted"] = "duplicate" if stream.ended and not reader.added else "accepted"
    return Receipt(0, last.stream.name, outcome, None, warning, last.stream.stream)


def _follow(
    reader: SourceReader, connect: Callable[[VideoSource], SourceReader], source: VideoSource
) -> tuple[SourceReader, str]:
    """Read the source, reconnecting with back-off. Returns the last reader, and what went wrong in the end."""
    wait_s, waited_s, tls_warning = _BACK_OFF_S[0], 0.0, ""
    reader.note(False)
    while True:
        video = reader.video
        if video.live and video.tls_warning and video.tls_warning != tls_warning:
            log.warning("%s: %s", source.name, video.tls_warning)
        tls_warning = video.tls_warning
        reader.run()
        reader.close()
        if source.kind == "pushed":
            return reader, video.damage
        if not video.live and not (source.kind == "url" and video.damage and reader.added):
            return reader, video.damage
        cause = video.damage or "the source closed the stream"
        if reader.added > 1:
            wait_s, waited_s = _BACK_OFF_S[0], 0.0
        broken = reader
        while reader is broken:
            if waited_s >= _GIVE_UP_S and not source.patient:
                return reader, cause
            log.warning("%s: %s; trying again in %g s", source.name, cause, wait_s)
            reader.note(False, f"{cause}; reconnecting")
            time.sleep(wait_s)
            wait_s, waited_s = min(2 * wait_s, _BACK_OFF_S[1]), waited_s + wait_s
            try:
                reader = connect(replace(source, stream=broken.stream.stream))  # a removed stream stays so
            except CovimapError as error:
                cause = str(error)
        if reader.stream.stream != broken.stream.stream:
            broken.note(True, f"the picture changed its size, and goes on as {reader.stream.name}")
