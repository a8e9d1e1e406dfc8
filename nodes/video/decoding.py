"""Frames from video files, devices, network streams and folders."""

import hashlib
import os
import time
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np

from covimap.nodes.video.clocks import FileClock, LiveClock
from covimap.nodes.video.layout import first_field, projection
from covimap.nodes.video.opening import Connection, Trust, cause_of
from covimap.protocol.cameras import PANORAMA, Camera
from covimap.protocol.errors import CovimapError, explaining
from covimap.protocol.feeding.masks import MaskFinder
from covimap.protocol.feeding.sources import Source, redact
from covimap.protocol.formats.frame_times import frame_times
from covimap.protocol.messages import VideoSource
from covimap.protocol.plurals import agreeing

Size = tuple[int, int]

_MAX_PIXELS = 8192 * 4352
_MAX_LENGTH = 2**30  # frames; a damaged header may declare any number
_COUNTED_FORMATS = ("mpjpeg", "mjpeg", "jpeg_pipe", "h264", "hevc")  # FFmpeg makes up their timestamps
_SYSTEM_TRUST = Trust()
_SAME_SHAPE = 0.02
_BT709 = 1
_MAX_REORDERED = 32  # packets that a decoder may hold
_MAX_BAD_PACKETS = 100  # in a row


@dataclass(frozen=True)
class DecodedFrame:
    """A frame whose pixels are converted on demand: `convert(size, grey)` gives them upright, grey or BGR.

    `mark` is the source's own timestamp and a checksum, by which a frame is known when a server sends it again.
    `opaque` (h, w) bool is there if some of its pixels are transparent. A `stamped` time is by the source's own clock.
    """

    time: float
    captured: float
    size: Size
    convert: Callable[[Size, bool], np.ndarray]
    mark: tuple[float, int] = (0.0, 0)
    projection: str = ""
    opaque: np.ndarray | None = None
    stamped: bool = False
    calibration: Camera | None = None

    @classmethod
    def of_pixels(
        cls, pixels: np.ndarray, seconds: float, captured: float | None = None, stamped: bool = False
    ) -> "DecodedFrame":
        """Return a frame of pixels (h, w, 3) in RGB or (h, w, 1) in grey."""

        def convert(size: Size, grey: bool) -> np.ndarray:
            if pixels.shape[2] == 3:
                converted = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY if grey else cv2.COLOR_RGB2BGR)
            else:
                converted = pixels if grey else cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGR)
            return cv2.resize(converted, size, interpolation=cv2.INTER_AREA)

        return cls(seconds, captured or time.time(), (pixels.shape[1], pixels.shape[0]), convert, stamped=stamped)

    def camera(self, given: Camera | None) -> Camera | None:
        """Return the camera of a stream that begins with this frame. The `given` one wins over the file's metadata."""
        if given is not None or not self.projection:
            return given or self.calibration
        if self.projection != "equirectangular":
            raise CovimapError(
                f"this 360 video is {self.projection}; export it as a whole equirectangular one for one eye"
            )
        return Camera(PANORAMA, ())


def stream_key(source: VideoSource) -> str:
    """Return a key that is equal for the same stream fed again, and holds no secrets."""
    location = os.fsdecode(source.location)
    if source.kind in ("device", "pipe"):
        return f"{source.kind} {location}"
    if source.kind == "pushed":
        return f"pushed {source.name} {source.hints.sensor.rig if source.hints.sensor else ''}"
    if source.kind == "url":  # cameras tell channels apart in the query, which may also hold a password
        scheme, _, rest = location.partition("://")
        digest = hashlib.pbkdf2_hmac("sha256", os.fsencode(rest.rpartition("@")[2]), scheme.encode(), 20_000)
        return f"url {redact(location)} {digest.hex()[:4]}"
    with explaining("cannot be read"):
        first = Path(_frame_files(source)[0].location if source.kind == "sequence" else location)
        with (first / "metadata.yaml" if first.is_dir() else first).open("rb") as file:
            return f"{source.kind} {hashlib.file_digest(file, 'sha256').hexdigest()}{source.topic}"


def _frame_files(source: VideoSource) -> list[Source]:
    return MaskFinder(source.masking).frames(Source(os.fsdecode(source.location), source.name, "sequence"))


class Video:
    """An open source. After `pictures` has ended, `damage` says what was wrong with it, if anything.

    A `buffered` source is live, but its server hands out what it has stored: in bursts, and again on a new connection.
    `length` is about how many frames it has, or 0 if that is not known.
    """

    def __init__(self, source: VideoSource, timeout_s: float, trust: Trust = _SYSTEM_TRUST) -> None:
        self.damage = ""
        self._timeout_s, self._is_device = timeout_s, source.kind == "device"
        self._connection = connection = Connection(source, timeout_s, trust)
        self._container, self.tls_warning = connection.container, connection.tls_warning
        self._stopped = False
        try:
            self._stream = stream = _video_stream(self._container)
        except CovimapError:
            self.close()
            raise
        stream.codec_context.thread_count = 1
        layout = self._container.format.name
        if layout == "hls":  # or every variant would be fetched
            for other in self._container.streams:
                other.discard = av.stream.Discard.default if other is stream else av.stream.Discard.all
        self.live = self._is_device or (source.kind == "url" and not self._has_an_end())
        self._untimed = self.live and layout in _COUNTED_FORMATS
        self.buffered = self.live and connection.is_http and not self._untimed
        self._period = 1 / float(stream.guessed_rate or stream.average_rate or 30)
        seconds = self._span()[1] or (self._container.duration or 0) / av.time_base
        self.length = 0 if self.live else min(max(stream.frames or round(seconds / self._period), 0), _MAX_LENGTH)

    def _has_an_end(self) -> bool:
        layout = self._container.format.name
        if self._connection.is_http and layout != "hls":  # a playlist's length says nothing
            if not self._connection.parts and self._container.size:
                return True
            if layout.startswith("mov") and not self._stream.frames:  # the duration is that of the first fragments
                return False
        return (self._container.duration or 0) > 0

    def stop(self) -> None:
        """Have `pictures` end soon. Unlike `close`, this is safe while another thread reads them."""
        self._stopped = True

    def close(self) -> None:
        self._connection.close()

    def pictures(self) -> Iterator[DecodedFrame]:
        clock = LiveClock(self._period) if self.live else FileClock(self._period)
        count, mirrored, shown = 0, False, ""
        size: Size | None = None
        last_stamp, ahead = -1.0, 0.0
        for frame, checksum, stamp in self._frames():
            if not count:
                mirrored, shown = _is_mirrored(frame), projection(frame)
            count += 1
            seconds = clock.tick(None if self._untimed else frame.time, time.monotonic())
            picture = self._picture(frame, seconds, mirrored)
            if stamp is not None and (stamp > last_stamp >= 0 or count == 1):
                picture, last_stamp, ahead = replace(picture, time=stamp, stamped=True), stamp, stamp - seconds
            elif last_stamp >= 0:  # it lacks a stamp, or the camera's clock has stopped
                picture = replace(picture, time=seconds + ahead, stamped=True)
            picture = replace(picture, mark=(frame.time or 0.0, checksum), projection=shown)
            size = size or picture.size
            if not has_shape(picture.size, size):  # squeezed to fit, it would get a false pose
                self.damage, picture = _other_shape(picture.size, size), replace(picture, size=size, convert=_blank)
            yield picture
        if isinstance(clock, FileClock) and count != self._stream.frames and (end := clock.shortfall(*self._span())):
            self.damage = f"the video is truncated: it ends after {count} {agreeing(count, 'frame', 'frames')}, {end}"
        self.damage = self._connection.refusal or self.damage

    def _span(self) -> tuple[float, float]:
        """Return the start and the duration in seconds that the file declares for its video, or 0 for no duration."""
        stream, tick = self._stream, float(self._stream.time_base or 0)
        duration = (stream.duration or 0) * tick
        if not duration and len(self._container.streams) == 1:
            duration = (self._container.duration or 0) / av.time_base
        return (stream.start_time or 0) * tick, duration

    def _frames(self) -> Iterator[tuple[av.VideoFrame, int, float | None]]:
        """Yield each frame with its packet's checksum, or 0 unless the source is buffered, and any X-Timestamp."""
        failures = 0
        checksums: deque[tuple[int | None, int]] = deque(maxlen=_MAX_REORDERED)
        for packet in self._packets():
            if self.buffered:
                checksums.append((packet.pts, zlib.crc32(bytes(packet))))
            try:
                frames, failures = packet.decode(), 0
            except av.FFmpegError:
                frames, failures = [], failures + 1
                self.damage = "the video is truncated or damaged: some frames could not be decoded"
                if failures > _MAX_BAD_PACKETS:
                    return
            stamp = parts.stamp_before(packet.pos or 0) if (parts := self._connection.parts) else None
            yield from ((frame, dict(checksums).get(frame.pts, 0), stamp) for frame in frames)

    def _packets(self) -> Iterator[av.Packet]:
        """Yield the packets. However the source ends, the last is the empty one that drains the decoder."""
        silence = f"the source sent nothing for {self._timeout_s:g} s"
        try:
            asked = time.monotonic()
            for packet in self._container.demux(self._stream):
                stalled = self.live and time.monotonic() - asked >= self._timeout_s  # HLS would just end
                if packet.size:
                    yield _copied(packet) if self._is_device else packet
                if stalled:
                    self.damage = silence
                if stalled or self._stopped or self._connection.refusal:
                    break
                asked = time.monotonic()
        except av.ExitError:
            self.damage = silence
        except (av.FFmpegError, OSError) as error:
            self.damage = f"the video broke off: {cause_of(error)}"
        end = av.Packet()
        end.stream, end.time_base = self._stream, self._stream.time_base
        yield end

    def _picture(self, frame: av.VideoFrame, stamp: float, mirrored: bool) -> DecodedFrame:
        turns = round(frame.rotation / 90) % 4 if abs(frame.rotation) <= 180 else 0  # a zero matrix has no angle
        stored = round(frame.width * float(self._stream.sample_aspect_ratio or 1)), frame.height
        field_order = self._stream.codec_context.field_order

        def upright(pixels: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.rot90(pixels[::-1] if mirrored else pixels, turns))

        def convert(size: Size, grey: bool) -> np.ndarray:
            width, height = size[::-1] if turns % 2 else size
            layout = "gray" if grey else "bgr24"
            if frame.interlaced_frame:  # scaling would mix the fields
                whole = first_field(_pixels(frame, frame.width, frame.height, layout), field_order)
                pixels = cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA)
            else:
                pixels = _pixels(frame, width, height, layout)
            return upright(pixels)

        opaque = None
        if any(component.is_alpha for component in frame.format.components):
            from covimap.nodes.sfm.decoding import masks

            opaque = masks.opaque(upright(_pixels(frame, *stored, "rgba")[..., 3]))
        return DecodedFrame(stamp, time.time(), stored[::-1] if turns % 2 else stored, convert, opaque=opaque)


def _video_stream(container: av.container.InputContainer) -> av.VideoStream:
    streams = [s for s in container.streams.video if not s.disposition & av.stream.Disposition.attached_pic]
    if not streams:
        raise CovimapError("holds sound but no video" if container.streams.audio else "holds no video")
    stream = container.streams.best("video") if len(streams) > 1 else streams[0]
    if stream.codec_context is None:
        raise CovimapError("its video is in an unknown codec; convert it to H.264, HEVC or VP9")
    if stream.codec_context.width * stream.codec_context.height > _MAX_PIXELS:
        raise CovimapError("its frames are over the limit of 8K")
    return stream


def _copied(packet: av.Packet) -> av.Packet:
    """Copy a device's packet out of the driver's memory, since a raw frame made of it may outlive the device."""
    copy = av.Packet(packet.size)
    copy.update(bytes(packet))
    copy.stream, copy.time_base, copy.pts, copy.dts = packet.stream, packet.time_base, packet.pts, packet.dts
    return copy


def _pixels(frame: av.VideoFrame, width: int, height: int, layout: str) -> np.ndarray:
    convert = partial(frame.to_ndarray, width=width, height=height, format=layout, interpolation="AREA", threads=1)
    try:
        return convert()
    except OSError:  # FFmpeg refuses some colour matrices, such as ICtCp. With another, only the hues are off.
        frame.colorspace = _BT709
        return convert()


def _is_mirrored(frame: av.VideoFrame) -> bool:
    """Return whether a player flips the frame vertically before its `rotation`, which does not tell."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return a * d < b * c


def has_shape(size: Size, other: Size) -> bool:
    return abs(size[0] * other[1] / (size[1] * other[0]) - 1) < _SAME_SHAPE


def _blank(size: Size, grey: bool) -> np.ndarray:
    return np.zeros((size[1], size[0]) if grey else (size[1], size[0], 3), np.uint8)


def _other_shape(size: Size, first: Size) -> str:
    return f"frames of {size[0]} x {size[1]} pixels among those of {first[0]} x {first[1]} were left out"


class ImageSequence:
    """A folder of numbered frames, read like a `Video`. A bad file is a blank frame, so that indices stay in step."""

    live = buffered = False
    tls_warning = ""

    def __init__(self, source: VideoSource) -> None:
        self.damage = ""
        self._files = _frame_files(source)
        self.length = len(self._files)
        self._times = frame_times(self._files) or [number / source.fps for number in range(self.length)]

    def stop(self) -> None:
        pass

    def close(self) -> None:
        pass

    def pictures(self) -> Iterator[DecodedFrame]:
        from covimap.nodes.sfm.decoding import masks, pictures

        rgb = None
        size: Size | None = None
        for number, file in enumerate(self._files):
            try:
                picture = pictures.Picture(b"" if file.problem else Path(file.location).read_bytes(), file.name)
                size = size or (picture.width, picture.height)
                if not has_shape((picture.width, picture.height), size):
                    raise CovimapError(_other_shape((picture.width, picture.height), size))
                opaque, rgb = masks.opaque(picture.alpha()), picture.pixels()
            except (CovimapError, OSError) as error:
                self.damage = f"{file.name}: {file.problem or error}"
                if rgb is None:
                    raise CovimapError(self.damage) from None
                opaque, rgb = None, np.zeros_like(rgb)
            yield replace(DecodedFrame.of_pixels(rgb, self._times[number]), opaque=opaque)
