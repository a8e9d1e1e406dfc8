"""Frames from video files, devices, network streams and folders."""

import hashlib
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import av
import cv2
import numpy as np

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import find_sources, redact
from covimap.protocol.messages import VideoSource

Size = tuple[int, int]

_MAX_PIXELS = 8192 * 4352
# A file may not be a playlist, which could name other files or hosts.
_FILE_FORMATS = "mov,matroska,avi,mpegts,mpeg,flv,asf,ogg,mxf,h264,hevc,ivf,yuv4mpegpipe,wav,mp3,flac,aac"
_SCHEMES = ("rtsp", "rtsps", "rtmp", "rtmps", "http", "https")
_NETWORK_PROTOCOLS = "rtsp,rtsps,rtmp,rtmps,rtp,udp,tcp,tls,http,https,httpproxy,crypto"
_DEVICE_FORMATS = {"linux": "v4l2", "darwin": "avfoundation"}
_SAME_SHAPE = 0.02
_BT709 = 1
_MAX_BAD_PACKETS = 100  # in a row


@dataclass(frozen=True)
class DecodedFrame:
    """A frame whose pixels are converted on demand: `convert(size, grey)` gives them upright, grey or BGR."""

    time: float
    captured: float
    size: Size
    convert: Callable[[Size, bool], np.ndarray]


def stream_key(source: VideoSource) -> str:
    """Equal for the same stream fed again, and free of secrets."""
    location = os.fsdecode(source.location)
    if source.kind == "device":
        return f"device {location}"
    if source.kind == "url":  # cameras tell channels apart in the query, which may also hold a password
        scheme, _, rest = location.partition("://")
        digest = hashlib.pbkdf2_hmac("sha256", os.fsencode(rest.rpartition("@")[2]), scheme.encode(), 20_000)
        return f"url {redact(location)} {digest.hex()[:4]}"
    try:
        first = Path(location if source.kind == "file" else find_sources([location])[0].location)
        with first.open("rb") as file:
            return f"{source.kind} {hashlib.file_digest(file, 'sha256').hexdigest()}"
    except OSError as error:
        raise CovimapError(f"cannot be read: {error.strerror}") from None


class Video:
    """An open source. After `pictures` has ended, `damage` says what was wrong with it, if anything."""

    def __init__(self, source: VideoSource, timeout_s: float) -> None:
        self.damage = ""
        self._container = _open(source, timeout_s)
        streams = [s for s in self._container.streams.video if not s.disposition & av.stream.Disposition.attached_pic]
        if not streams:
            raise CovimapError("holds sound but no video" if self._container.streams.audio else "holds no video")
        self._stream = stream = self._container.streams.best("video") if len(streams) > 1 else streams[0]
        if stream.codec_context is None:
            raise CovimapError("its video is in an unknown codec; convert it to H.264, HEVC or VP9")
        if stream.codec_context.width * stream.codec_context.height > _MAX_PIXELS:
            raise CovimapError("its frames are over the limit of 8K")
        stream.codec_context.thread_count = 1
        finite = (self._container.duration or 0) > 0 or (
            b"http" in source.location[:4].lower() and self._container.size > 0
        )
        self.live = source.kind == "device" or (source.kind == "url" and not finite)
        self._period = 1 / float(stream.guessed_rate or stream.average_rate or 30)

    def close(self) -> None:
        self._container.close()

    def pictures(self) -> Iterator[DecodedFrame]:
        count, first, last, mirrored = 0, None, -self._period, False
        size: Size | None = None
        for frame in self._frames():
            mirrored = mirrored if count else _is_mirrored(frame)
            first = frame.time if first is None else first
            stamp = None if frame.time is None or first is None else frame.time - first
            last = stamp if stamp is not None and stamp > last else last + self._period
            count += 1
            picture = self._picture(frame, last, mirrored)
            size = size or picture.size
            if not _has_shape(picture.size, size):  # squeezed to fit, it would get a false pose
                self.damage, picture = _other_shape(picture.size, size), replace(picture, size=size, convert=_blank)
            yield picture
        declared_s = float((self._stream.duration or 0) * self._stream.time_base)
        if not declared_s and len(self._container.streams) == 1:
            declared_s = (self._container.duration or 0) / av.time_base
        if (
            not self.live
            and count != self._stream.frames
            and last + self._period < declared_s - max(0.5, 3 * self._period)
        ):
            self.damage = f"the video is truncated: it ends after {count} frames, at {last:.1f} of {declared_s:.1f} s"

    def _frames(self) -> Iterator[av.VideoFrame]:
        failures = 0
        try:
            for packet in self._container.demux(self._stream):
                try:
                    frames, failures = packet.decode(), 0
                except av.FFmpegError:
                    frames, failures = [], failures + 1
                    self.damage = "the video is truncated or damaged: some frames could not be decoded"
                    if failures > _MAX_BAD_PACKETS:
                        return
                yield from frames
        except (av.FFmpegError, OSError) as error:
            self.damage = f"the video broke off: {_cause(error)}"

    def _picture(self, frame: av.VideoFrame, stamp: float, mirrored: bool) -> DecodedFrame:
        turns = round(frame.rotation / 90) % 4 if abs(frame.rotation) <= 180 else 0  # a zero matrix has no angle
        stored = round(frame.width * float(self._stream.sample_aspect_ratio or 1)), frame.height

        def convert(size: Size, grey: bool) -> np.ndarray:
            width, height = size[::-1] if turns % 2 else size
            pixels = _pixels(frame, width, height, "gray" if grey else "bgr24")
            return np.ascontiguousarray(np.rot90(pixels[::-1] if mirrored else pixels, turns))

        return DecodedFrame(stamp, time.time(), stored[::-1] if turns % 2 else stored, convert)


def _pixels(frame: av.VideoFrame, width: int, height: int, layout: str) -> np.ndarray:
    convert = partial(frame.to_ndarray, width=width, height=height, format=layout, interpolation="AREA", threads=1)
    try:
        return convert()
    except OSError:  # FFmpeg refuses some colour matrices, such as ICtCp. With another, only the hues are off.
        frame.colorspace = _BT709
        return convert()


def _is_mirrored(frame: av.VideoFrame) -> bool:
    """Whether a player turns the frame upside down before its `rotation`, which tells nothing of that."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return False
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    return a * d < b * c


def _has_shape(size: Size, other: Size) -> bool:
    return abs(size[0] * other[1] / (size[1] * other[0]) - 1) < _SAME_SHAPE


def _blank(size: Size, grey: bool) -> np.ndarray:
    return np.zeros((size[1], size[0]) if grey else (size[1], size[0], 3), np.uint8)


def _other_shape(size: Size, first: Size) -> str:
    return f"frames of {size[0]} x {size[1]} pixels among those of {first[0]} x {first[1]} were left out"


def _cause(error: Exception) -> str:
    """PyAV's own text would repeat the URL."""
    return str(getattr(error, "strerror", None) or type(error).__name__).rstrip(".")


def _open(source: VideoSource, timeout_s: float) -> av.container.InputContainer:
    location = os.fsdecode(source.location)
    try:
        if source.kind == "file":
            options = {"format_whitelist": _FILE_FORMATS, "protocol_whitelist": "file"}
            with suppress(ValueError):
                return av.open(f"file:{location}", container_options=options, metadata_errors="replace")
            # FFmpeg may have judged by a wrong extension. A file that is opened by its descriptor has no name.
            file = os.fdopen(os.open(location, os.O_RDONLY), "rb")
            return av.open(file, "r", container_options=options, metadata_errors="replace")
        if source.kind == "device":
            return av.open(location, format=_DEVICE_FORMATS.get(sys.platform))
        if location.partition("://")[0].lower() not in _SCHEMES:
            raise CovimapError(f"{redact(location)} is not a URL of {', '.join(_SCHEMES)}")
        options = {"protocol_whitelist": _NETWORK_PROTOCOLS, "rtsp_transport": "tcp", "analyzeduration": "500000"}
        return av.open(location, container_options=options, timeout=timeout_s, metadata_errors="replace")
    except av.ExitError:
        raise CovimapError(f"{redact(location)} gave no answer in {timeout_s:g} s") from None
    except (av.FFmpegError, OSError, ValueError) as error:
        if source.kind == "file":
            cause = "not a video of a known format, or cut off before its index"
            raise CovimapError(cause if isinstance(error, ValueError | EOFError) else _cause(error)) from None
        subject = redact(location) if source.kind == "url" else f"{location} as a camera"
        raise CovimapError(f"cannot open {subject}: {_cause(error)}") from None


class Sequence:
    """A folder of numbered frames, read like a `Video`. A bad file is a blank frame, so that indices stay in step."""

    live = False

    def __init__(self, source: VideoSource) -> None:
        self.damage = ""
        self._files = find_sources([os.fsdecode(source.location)])
        self._fps = source.fps

    def close(self) -> None:
        pass

    def pictures(self) -> Iterator[DecodedFrame]:
        from covimap.nodes.common.decoding import pictures  # Pillow is slow to import, and videos do without it

        rgb = None
        size: Size | None = None
        for number, file in enumerate(self._files):
            try:
                picture = pictures.Picture(b"" if file.problem else Path(file.location).read_bytes(), file.name)
                size = size or (picture.width, picture.height)
                if not _has_shape((picture.width, picture.height), size):
                    raise CovimapError(_other_shape((picture.width, picture.height), size))
                rgb = picture.pixels()
            except (CovimapError, OSError) as error:
                self.damage = f"{file.name}: {file.problem or error}"
                if rgb is None:
                    raise CovimapError(self.damage) from None
                rgb = np.zeros_like(rgb)

            def convert(size: Size, grey: bool, rgb: np.ndarray = rgb) -> np.ndarray:
                pixels = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY if grey else cv2.COLOR_RGB2BGR)
                return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)

            yield DecodedFrame(number / self._fps, time.time(), (rgb.shape[1], rgb.shape[0]), convert)


def open_source(source: VideoSource, timeout_s: float) -> Video | Sequence:
    return Sequence(source) if source.kind == "sequence" else Video(source, timeout_s)
