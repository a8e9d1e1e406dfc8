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
from covimap.protocol.validation import check_message

MAX_FILE_BYTES = 512 << 20
_MAX_MESSAGE_BYTES = MAX_FILE_BYTES + (1 << 20)
_QUEUED_PER_PEER = 4  # ZeroMQ's default is 1,000 messages of any size, and a client repeats its photo
_MAX_CAUSE = 300
REPEAT_S = 2.0
SUPERVISOR, POSES = "supervisor", "poses"  # endpoints beside those named for nodes
LOCATOR, VIEWER = "locator", "viewer"  # likewise, but only under `launch`; the viewer's speaks HTTP
ADDRESS = "address"  # a file beside the sockets, with the URL of the pages
FRAMES, EVENTS, FOLLOWED = "bus-frames", "bus-events", "bus-followed"  # of the process for the public messages

log = logging.getLogger(__name__)


def endpoint(sockets: Path, name: str) -> str:
    return f"ipc://{sockets / name}"


def pool_endpoint(sockets: Path, node: str) -> str:
    return endpoint(sockets, f"{node}-pool")


def new_socket(kind: int) -> zmq.Socket:
    socket: zmq.Socket = zmq.Context.instance().socket(kind)
    socket.setsockopt(zmq.LINGER, 0)
    socket.setsockopt(zmq.MAXMSGSIZE, _MAX_MESSAGE_BYTES)
    socket.setsockopt(zmq.RECONNECT_IVL, 20)
    return socket


class Server:
    """A ROUTER socket that takes messages of one type, and refuses any other."""

    def __init__(self, address: str, kind: Any) -> None:
        self.socket = new_socket(zmq.ROUTER)
        self.socket.setsockopt(zmq.RCVHWM, _QUEUED_PER_PEER)
        self.socket.bind(address)
        self._kind = kind

    def receive(self, limit: int = 16) -> Iterator[tuple[bytes, Any]]:
        """Yield each message that has arrived, with its peer. Malformed ones are refused."""
        for _ in range(limit):
            try:
                frames = self.socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            message = None
            try:
                if len(frames) != 2:  # the peer's name, and what it sent
                    raise BadMessageError(f"malformed message: it has {len(frames) - 1} frames, not one")
                message = unpack_message(frames[1].buffer, self._kind)
                check_message(message)
            except BadMessageError as error:
                self.refuse(frames[0].bytes, str(error), getattr(message, "ticket", 0))
            else:
                yield frames[0].bytes, message

    def refuse(self, peer: bytes, cause: str, ticket: int = 0) -> None:
        cause = cause[:_MAX_CAUSE]  # it may quote the message
        log.warning("refused a message: %s", cause)
        self.send(peer, Refused(ticket, cause))

    def send(self, peer: bytes, message: Message) -> None:
        self.socket.send_multipart([peer, pack_message(message)], copy=False)


class Publisher:
    """A PUB socket, for what may be lost."""

    def __init__(self, address: str) -> None:
        self._socket = new_socket(zmq.PUB)
        self._socket.setsockopt(zmq.SNDHWM, 10_000)
        self._socket.bind(address)

    def send(self, message: Message) -> None:
        self._socket.send(pack_message(message))


class Caller:
    """A DEALER socket that takes answers of one type, or a SUB socket that takes what is published."""

    def __init__(self, address: str, kind: Any, *, subscribe: bool = False) -> None:
        self.socket = new_socket(zmq.SUB if subscribe else zmq.DEALER)
        if subscribe:
            self.socket.subscribe(b"")
        self.socket.setsockopt(zmq.SNDHWM, 16)
        self.socket.connect(address)
        self._kind = kind

    def send(self, message: Message) -> None:
        data = pack_message(message)
        if len(data) > _MAX_MESSAGE_BYTES:  # the peer would hang up without a word, and be asked again for ever
            raise BadMessageError(f"the message is larger than the limit of {_MAX_MESSAGE_BYTES >> 20} MB")
        with suppress(zmq.Again):  # the peer has been away for long; the message will be repeated
            self.socket.send(data, zmq.NOBLOCK, copy=False)

    def send_last(self, message: Message) -> None:
        """Send a process's last message, and wait until it has left. This closes the ZeroMQ context."""
        self.send(message)
        self.socket.close(linger=int(REPEAT_S * 1000))
        self.socket.context.term()

    def receive(self, timeout_s: float = 0.0) -> Any:
        """Return the next answer, or None if none comes in time."""
        while self.socket.poll(int(timeout_s * 1000)):
            try:
                return unpack_message(self.socket.recv(copy=False).buffer, self._kind)
            except BadMessageError as error:
                log.warning("dropped an answer: %s", error)
        return None

    def close(self) -> None:
        self.socket.close()
