"""The streams that producers push. Each has a process of its own, so that a bad one harms no other."""

import hashlib
import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from covimap.nodes.sfm.decoding.inspection import check_camera, check_size
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.protocol import public_messages as public
from covimap.protocol.bus import REPEAT_S, SUPERVISOR, Caller, endpoint, new_socket
from covimap.protocol.cameras import CameraHints, parse_camera
from covimap.protocol.codec import pack
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import PushedFrame, Receipt, ToClient, Track, VideoSource
from covimap.protocol.names import safe_name
from covimap.protocol.rigs import Sensor

Answer = Callable[[str], None]  # with the cause of a refusal, or with nothing

_QUEUED_FRAMES = 8
_MAX_NAME = 200
_MAX_SECONDS = 1e11
_MAX_PIXELS = 8192 * 4352
_MAX_WAITING = 16  # repeated requests


@dataclass
class _Stream:
    """`waiting` are to be answered once its process is ready or, if it is `closing`, has ended."""

    opening: public.Open
    track: Track
    socket: zmq.Socket
    heard: float = field(default_factory=time.monotonic)
    asked: float = 0.0
    ready: bool = False
    closing: bool = False
    told_to_end: bool = False
    waiting: list[Answer] = field(default_factory=list)
    last_time: float = -_MAX_SECONDS
    size: tuple[int, int] | None = None

    def answer(self, cause: str = "") -> None:
        while self.waiting:
            self.waiting.pop(0)(cause)

    def send(self, frame: PushedFrame | None) -> bool:
        with suppress(zmq.Again):
            self.socket.send(pack(frame), zmq.NOBLOCK, copy=False)
            return True
        return False


class PushedStreams:
    def __init__(self, sockets: Path, limit: int, timeout_s: float) -> None:
        self._sockets, self._limit, self._timeout_s = sockets, limit, timeout_s
        self._supervisor = Caller(endpoint(sockets, SUPERVISOR), ToClient)
        self._streams: dict[str, _Stream] = {}
        self._failures: dict[str, str] = {}  # why a stream has ended, until its producer has been told

    def __len__(self) -> int:
        return len(self._streams)

    def take(self, request: public.Request, answer: Answer) -> None:
        """Answer a request now or later, or raise CovimapError."""
        stream, failure = self._streams.get(request.stream), self._failures.get(request.stream, "")
        if isinstance(request, public.Open):
            stream = self._open(request, stream)
            stream.waiting = [*stream.waiting[-_MAX_WAITING:], answer]
        elif isinstance(request, public.Close) and stream:
            stream.closing, stream.waiting = True, [*stream.waiting[-_MAX_WAITING:], answer]
        elif isinstance(request, public.Close):
            answer(self._failures.pop(request.stream, ""))
        elif stream is None or stream.closing:
            raise CovimapError(failure or public.NOT_OPEN)
        else:
            stream.send(_checked(request, stream))  # or else it is shed
            stream.heard, stream.last_time = time.monotonic(), request.time
            answer("")

    def _open(self, request: public.Open, stream: _Stream | None) -> _Stream:
        name = request.stream
        if stream and (stream.closing or stream.opening != request):
            raise CovimapError("the stream is ending" if stream.closing else "the stream is open with other settings")
        if stream:  # its producer may have restarted
            stream.heard, stream.last_time = time.monotonic(), -_MAX_SECONDS
            return stream
        if not 0 < len(name) <= _MAX_NAME or safe_name(name) != name:
            raise CovimapError("a stream's name must be one that a file could have")
        if len(self._streams) >= self._limit:
            raise CovimapError(f"{self._limit} streams are open, which is the limit")
        address = endpoint(self._sockets, f"push-{_digest(name, str(request.follow))}")
        camera, hints = parse_camera(request.camera), CameraHints(sensor=_sensor(request))
        source = VideoSource("pushed", os.fsencode(address), name, camera, hints=hints, follow=request.follow)
        socket = new_socket(zmq.PUSH)
        socket.sndhwm = _QUEUED_FRAMES
        socket.bind(address)
        token = secrets.randbits(52)
        self._failures.pop(name, None)
        self._streams[name] = stream = _Stream(request, Track(token, token, source, "ended"), socket)
        return stream

    def watch(self) -> None:
        """Start and end the streams' processes, and answer those who wait for that."""
        now = time.monotonic()
        while reply := self._supervisor.receive():
            for name in [name for name, stream in self._streams.items() if stream.track.ticket == reply.ticket]:
                stream, failed = self._streams.pop(name), not isinstance(reply, Receipt) or reply.outcome == "rejected"
                cause = reply.cause if failed and (stream.size or not stream.closing) else ""
                cause = cause or ("" if stream.closing else "the stream has been ended")
                stream.socket.close()
                stream.answer(cause)
                self._failures = dict(list(self._failures.items())[-self._limit :]) | {name: cause}
        for stream in self._streams.values():
            if now - stream.asked > REPEAT_S:
                self._supervisor.send(stream.track)
                stream.asked = now
            if not stream.ready and stream.socket.poll(0, zmq.POLLOUT):
                stream.ready, stream.heard = True, now
            if stream.ready and not stream.closing:
                stream.answer()
                stream.closing = now - stream.heard > self._timeout_s
            if stream.closing and not stream.told_to_end:
                stream.told_to_end = stream.send(None)


def _digest(*names: str) -> str:
    return hashlib.sha256("\n".join(names).encode()).hexdigest()[:12]


def _sensor(request: public.Open) -> Sensor | None:
    if not request.rig and request.baseline is None:
        return None
    if request.stream not in request.rig or not 1 < len(set(request.rig)) == len(request.rig):
        raise CovimapError("`rig` must name two or more different streams, with this one among them")
    try:
        rig = f"rig {_digest(*request.rig)[:6]}"
        return Sensor(request.stream, rig, request.rig.index(request.stream), baseline_m=request.baseline)
    except ValueError as error:
        raise CovimapError(str(error)) from None


def _checked(frame: public.Frame, stream: _Stream) -> PushedFrame:
    if not abs(frame.time) < _MAX_SECONDS:
        raise CovimapError(f"the time {frame.time} is not one in seconds")
    if frame.time <= stream.last_time:
        raise CovimapError(f"the frame is out of order: its time {frame.time} is not after {stream.last_time}")
    size = frame.width, frame.height
    if bool(frame.image) == bool(frame.pixels):
        raise CovimapError("a frame needs either `image` or `pixels`")
    if frame.image:
        size = (picture := Picture(frame.image)).width, picture.height
    elif min(size) <= 0 or len(frame.pixels) not in (size[0] * size[1], 3 * size[0] * size[1]):
        raise CovimapError("{} bytes are not {} x {} pixels in grey or RGB".format(len(frame.pixels), *size))
    if size[0] * size[1] > _MAX_PIXELS:
        raise CovimapError("the frame is over the limit of 8K")
    if stream.size is None:
        check_size(*size)
        if camera := stream.track.source.camera:
            check_camera(camera, *size)
        stream.size = size
    if size != stream.size:
        raise CovimapError("the frame has {} x {} pixels, and the stream {} x {}".format(*size, *stream.size))
    return PushedFrame(frame.time, time.time(), *size, frame.image, frame.pixels)
