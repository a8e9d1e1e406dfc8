"""Push frames to a running service, through its public messages."""

import time as clock
from typing import Self

import numpy as np
import zmq

from covimap.protocol import public_messages as public
from covimap.protocol.bus import FRAMES, REPEAT_S, endpoint, new_socket
from covimap.protocol.codec import pack, unpack
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.arrays import require_pixels
from covimap.protocol.requests import TICK_S, Requester


class FrameStream:
    """A live stream that `Client.stream` has opened. Use it from one thread, which need not be the client's."""

    def __init__(self, requester: Requester, opening: public.Open) -> None:
        self._requester, self._opening, self._closed = requester, opening, False
        self._socket = new_socket(zmq.REQ)
        self._socket.req_relaxed = self._socket.req_correlate = True
        try:
            self._socket.connect(endpoint(requester.sockets(), FRAMES))
            self._require(self._ask(opening))
        except BaseException:
            self._socket.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def push(self, pixels: np.ndarray, time: float | None = None) -> None:
        """Hand over uint8 pixels, grey, RGB or RGBA. `time` is in seconds, must rise, and is by default the present."""
        require_pixels(pixels, name := self._opening.stream)
        if self._closed:
            raise CovimapError(f"{name}: the stream is closed")
        data, stamp = (
            (pixels[..., :3] if pixels.ndim == 3 else pixels).tobytes(),
            clock.time() if time is None else time,
        )
        frame = public.Frame(name, float(stamp), pixels=data, width=pixels.shape[1], height=pixels.shape[0])
        if (cause := self._ask(frame)) == public.NOT_OPEN:  # it was silent for long
            cause = self._ask(self._opening) or self._ask(frame)
        self._require(cause)

    def close(self) -> None:
        """End the stream, and return once its frames are stored."""
        if not self._closed:
            self._closed = True
            with self._socket:
                self._require(self._ask(public.Close(self._opening.stream)))

    def _require(self, cause: str) -> None:
        if cause:
            raise CovimapError(f"{self._opening.stream}: {cause}")

    def _ask(self, request: public.Request) -> str:
        """Return the cause of a refusal, or nothing."""
        while True:
            self._socket.send(pack(request), copy=False)
            for _ in range(round(REPEAT_S / TICK_S)):
                if self._socket.poll(int(TICK_S * 1000)):
                    try:
                        reply = unpack(self._socket.recv(zmq.NOBLOCK), public.Reply)
                    except zmq.Again:  # it answered an earlier try
                        continue
                    return reply.cause if isinstance(reply, public.Refused) else ""
                self._requester.sockets()  # raises once the service has stopped
            if isinstance(request, public.Frame):  # it is stale by now, so it is shed
                return ""
