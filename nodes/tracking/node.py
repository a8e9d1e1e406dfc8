"""A tracking process: read one source to its end, and hand its frames to ingest."""

import logging
import time
from collections.abc import Callable, Iterator
from itertools import chain, islice

import cv2
import numpy as np

from covimap.nodes.tracking.decoding import DecodedFrame, Sequence, Video, open_source, stream_key
from covimap.nodes.tracking.options import TrackingOptions
from covimap.nodes.tracking.pacing import Lag, Numbered, every_frame, freshest_frames
from covimap.nodes.tracking.tracker import TrackedFrame, Tracker
from covimap.protocol import messages
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Receipt, StreamOpened, VideoSource
from covimap.protocol.requests import Requester
from covimap.protocol.store import open_reader
from covimap.protocol.tables import STREAM_PROGRESS, TRACK_IDS, StreamProgress

_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 95]
_BATCH_S = {False: 0.25, True: 0.05}  # by whether anyone waits for the poses; each batch costs five commits
_SHEDDING_REPORT_S = 0.5
_BACK_OFF_S = (0.5, 30.0)
_GIVE_UP_S = 7.0

log = logging.getLogger(__name__)


class Session:
    """One connection to a source."""

    def __init__(self, folder: MapFolder, requester: Requester, source: VideoSource, options: TrackingOptions) -> None:
        self._requester, self._source, self._options = requester, source, options
        self._mapping = open_reader(folder.store("mapping"))
        self.video: Video | Sequence = open_source(source, options.timeout_s)
        pictures = self.video.pictures()
        first = next(pictures, None)
        if first is None:
            raise CovimapError(self.video.damage or "holds no frame that can be decoded")
        self._pictures = chain([first], pictures)
        opening = stream_key(source), source.name, *first.size, self.video.live, source.camera, source.stream
        self.stream: StreamOpened = requester.ask("ingest", messages.OpenStream, *opening)
        self.added = 0

    def _mapped(self) -> int:
        with self._mapping.read() as txn:
            return (STREAM_PROGRESS.get(txn, self.stream.stream) or StreamProgress()).index

    def run(self) -> None:
        stream, options, live, lag = self.stream, self._options, self.video.live, Lag(self._mapped)
        if live:
            pictures = freshest_frames(enumerate(self._pictures, stream.next_index), options.max_delay_s / 2)
        else:
            pictures = every_frame(
                islice(enumerate(self._pictures), stream.next_index, None), lag, self._source.realtime
            )
        frames: list[messages.Frame] = []
        files: dict[int, bytes] = {}
        sent_at, reached, shedding, describe = 0.0, 0, False, False
        for view, frame in self._track(pictures):
            if frame.index and frame.index % messages.TIDY_EVERY_FRAMES == 0 and not (live or self._source.realtime):
                self._send(frames, files, reached, lag)
                frames, files = [], {}
                self._drain()
            shedding = live and lag.seconds() > options.max_delay_s / (2 if shedding else 1)
            describe |= view.described  # if that frame is shed, the next one sent stands in for it
            if not shedding:
                frames.append(frame)
                if describe:
                    describe = False
                    colour = view.payload[1].convert((stream.width, stream.height), False)
                    files[frame.index] = cv2.imencode(".jpg", colour, _JPEG)[1].tobytes()
            reached = frame.index + 1
            batch_s = _SHEDDING_REPORT_S if shedding else _BATCH_S[live or self._source.realtime]
            if files or time.monotonic() - sent_at >= batch_s:
                self._send(frames, files, reached, lag)
                frames, files, sent_at = [], {}, time.monotonic()
        self._send(frames, files, reached, lag)

    def _drain(self) -> None:
        barrier = self._requester.ask("ingest", messages.EndFeed, True)
        self._requester.ask("mapping", messages.AwaitBarrier, [self.stream.stream], barrier.number)

    def _send(self, frames: list[messages.Frame], files: dict[int, bytes], reached: int, lag: Lag) -> None:
        self._requester.ask("ingest", messages.AddFrames, self.stream.stream, frames, files, reached)
        self.added += len(frames)
        for frame in frames:
            lag.note(frame.index, frame.captured)

    def _track(self, pictures: Numbered) -> Iterator[tuple[TrackedFrame[tuple[int, DecodedFrame]], messages.Frame]]:
        stream = self.stream
        full = np.array([stream.width, stream.height])
        width, height = (
            np.round(full * min(1.0, (self._options.megapixels * 1e6 / full.prod()) ** 0.5)).astype(int).tolist()
        )
        scale = full / (width, height)
        offset = stream.next_time + 1.0 if self.video.live and stream.next_index else 0.0
        tracker: Tracker[tuple[int, DecodedFrame]] = Tracker(self._options, stream.next_track)
        views = (
            view
            for n, picture in pictures
            for view in tracker.add(picture.convert((width, height), True), (n, picture))
        )
        for view in chain(views, tracker.finish()):
            index, picture = view.payload
            tracks, xy = (view.ids % TRACK_IDS).astype(np.int32), ((view.xy + 0.5) * scale).astype(np.float32)
            yield view, messages.Frame(index, offset + picture.time, picture.captured, tracks, xy, float(scale.mean()))


def track(
    folder: MapFolder, source: VideoSource, options: TrackingOptions, opened: Callable[[Receipt], None]
) -> Receipt:
    """Follow a source until it ends, reconnecting to a live one. `opened` is told once frames can flow."""
    cv2.setNumThreads(1)
    requester = Requester(folder)
    try:
        session = Session(folder, requester, source, options)
    except CovimapError as error:
        return requester.ask("ingest", messages.Reject, source.name, str(error), source.stream)
    stream = session.stream
    opened(Receipt(0, stream.name, "accepted", stream=stream.stream))
    if stream.ended and source.kind != "sequence":  # a folder may have grown
        return Receipt(0, stream.name, "duplicate", stream=stream.stream)
    try:
        warning = _follow(session, lambda: Session(folder, requester, source, options), requester, source)
        requester.ask("ingest", messages.NoteStream, stream.stream, True, warning)
    except CovimapError as error:  # ingest has refused: the stream was removed, or the disk is full
        return Receipt(0, stream.name, "rejected", cause=str(error), stream=stream.stream)
    return Receipt(
        0, stream.name, "duplicate" if stream.ended and not session.added else "accepted", None, warning, stream.stream
    )


def _follow(first: Session, connect: Callable[[], Session], requester: Requester, source: VideoSource) -> str:
    """Returns a warning, or nothing."""
    session: Session | None = first
    number, cause, wait_s, waited_s = first.stream.stream, "", _BACK_OFF_S[0], 0.0
    while True:
        if session is not None:
            requester.ask("ingest", messages.NoteStream, number, False, "")
            session.run()
            session.video.close()
            if not session.video.live and not (source.kind == "url" and session.video.damage and session.added):
                return session.video.damage
            cause = session.video.damage or "the source closed the stream"
            if session.added > 1:
                wait_s, waited_s = _BACK_OFF_S[0], 0.0
        if waited_s >= _GIVE_UP_S and not source.patient:
            return cause
        log.warning("%s: %s; trying again in %g s", source.name, cause, wait_s)
        requester.ask("ingest", messages.NoteStream, number, False, f"{cause}; reconnecting")
        time.sleep(wait_s)
        wait_s, waited_s = min(2 * wait_s, _BACK_OFF_S[1]), waited_s + wait_s
        try:
            session = connect()
        except CovimapError as error:
            session, cause = None, str(error)
