"""Typed ZeroMQ sockets. Any message may be lost with a peer, so whoever asks repeats until answered."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq

from covimap.protocol.codec import pack_message, unpack_message
from covimap.protocol.errors import BadMessageError
from covimap.protocol.messages import Message, Refused

MAX_FILE_BYTES = 512 << 20
_MAX_MESSAGE_BYTES = MAX_FILE_BYTES + (1 << 20)
REPEAT_S = 2.0
SUPERVISOR, POSES = "supervisor", "poses"  # endpoints beside those named for nodes
LOCATOR, VIEWER = "locator", "viewer"  # likewise, but only under `launch`; the viewer's speaks HTTP

log = logging.getLogger(__name__)


def endpoint(sockets: Path, name: str) -> str:
    return f"ipc://{sockets / name}"


def pool_endpoint(sockets: Path, node: str) -> str:
    return endpoint(sockets, f"{node}-pool")


def _socket(kind: int) -> zmq.Socket:
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.setsockopt(zmq.LINGER, 0)
    socket.setsockopt(zmq.MAXMSGSIZE, _MAX_MESSAGE_BYTES)
    socket.setsockopt(zmq.RECONNECT_IVL, 20)
    return socket


class Server:
    """A ROUTER socket that takes messages of one type, and refuses any other."""

    def __init__(self, address: str, kind: Any) -> None:
        self.socket = _socket(zmq.ROUTER)
        self.socket.bind(address)
        self._kind = kind

    def receive(self, limit: int = 16) -> Iterator[tuple[bytes, Any]]:
        """Peers and their messages, as far as they have arrived."""
        for _ in range(limit):
            try:
                frames = self.socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            try:
                message = unpack_message(frames[-1].buffer, self._kind)
            except BadMessageError as error:
                log.warning("refused a message: %s", error)
                self.send(frames[0].bytes, Refused(0, str(error)))
            else:
                yield frames[0].bytes, message

    def send(self, peer: bytes, message: Message) -> None:
        self.socket.send_multipart([peer, pack_message(message)], copy=False)


class Publisher:
    """A PUB socket, for what may be lost."""

    def __init__(self, address: str) -> None:
        self._socket = _socket(zmq.PUB)
        self._socket.setsockopt(zmq.SNDHWM, 10_000)
        self._socket.bind(address)

    def send(self, message: Message) -> None:
        self._socket.send(pack_message(message))


class Caller:
    """A DEALER socket that takes answers of one type, or a SUB socket that takes what is published."""

    def __init__(self, address: str, kind: Any, *, subscribe: bool = False) -> None:
        self.socket = _socket(zmq.SUB if subscribe else zmq.DEALER)
        if subscribe:
            self.socket.subscribe(b"")
        self.socket.setsockopt(zmq.SNDHWM, 16)
        self.socket.connect(address)
        self._kind = kind

    def send(self, message: Message) -> None:
        with suppress(zmq.Again):  # the peer has been away for long; the message will be repeated
            self.socket.send(pack_message(message), zmq.NOBLOCK, copy=False)

    def receive(self, timeout_s: float = 0.0) -> Any:
        """The next answer, or None if none comes in time."""
        while self.socket.poll(int(timeout_s * 1000)):
            try:
                return unpack_message(self.socket.recv(copy=False).buffer, self._kind)
            except BadMessageError as error:
                log.warning("dropped an answer: %s", error)
        return None

    def close(self) -> None:
        self.socket.close()
