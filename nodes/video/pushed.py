"""The frames that a producer pushes over the bus, read like a `Video`."""

import os
import time
from collections.abc import Iterator

import numpy as np
import zmq

from covimap.nodes.video.decoding import DecodedFrame
from covimap.protocol.bus import new_socket
from covimap.protocol.codec import unpack
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import PushedFrame, VideoSource

_POLL_MS = 100
_PATIENCE = 3  # times the silence after which the bus ends the stream; this is for a bus that has died


class PushedFrames:
    live, buffered, length, tls_warning = True, False, 0, ""

    def __init__(self, source: VideoSource, timeout_s: float) -> None:
        self.damage, self._stopped, self._timeout_s = "", False, _PATIENCE * timeout_s
        self._socket = new_socket(zmq.PULL)
        self._socket.rcvhwm = 8
        self._socket.connect(os.fsdecode(source.location))

    def stop(self) -> None:
        self._stopped = True

    def close(self) -> None:
        self._socket.close()

    def pictures(self) -> Iterator[DecodedFrame]:
        heard = time.monotonic()
        while not self._stopped and time.monotonic() - heard < self._timeout_s:
            if not self._socket.poll(_POLL_MS):
                continue
            if (frame := unpack(self._socket.recv(copy=False).buffer, PushedFrame | None)) is None:
                return
            heard = time.monotonic()
            try:
                yield DecodedFrame.of_pixels(_pixels(frame), frame.time, captured=frame.captured, stamped=True)
            except CovimapError as error:
                self.damage = f"the frame at {frame.time} s was left out: {error}"


def _pixels(frame: PushedFrame) -> np.ndarray:
    if frame.pixels:
        return np.frombuffer(frame.pixels, np.uint8).reshape(frame.height, frame.width, -1)
    from covimap.nodes.sfm.decoding.pictures import Picture

    return Picture(frame.image).pixels()
