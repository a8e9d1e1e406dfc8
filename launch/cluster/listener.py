"""The service's TCP sockets, which only listed keys get through."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from socket import gethostbyname
from typing import NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator

from covimap.launch.cluster.keys import Key, read_allowed
from covimap.launch.cluster.messages import SILENCE_S
from covimap.launch.cluster.options import Address
from covimap.protocol.codec import pack_message
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import Message

_MAX_RESULT_BYTES = 64 << 20
_QUEUED_PER_PEER = 16


class Peer(NamedTuple):
    route: bytes
    key: str
    host: str


def bind(socket: zmq.Socket, address: Address, purpose: str, option: str) -> None:
    socket.ipv6 = ":" in address.host
    try:
        host = address.host if socket.ipv6 else gethostbyname(address.host)  # `bind` takes no names
        socket.bind(str(Address(host, address.port)))
    except (OSError, zmq.ZMQError) as error:
        cause = str(error.strerror).partition(" (addr")[0].lower()
        raise CovimapError(f"cannot listen for {purpose} at {address}: {cause}; change {option}") from None


class Gate:
    """Makes sockets with CURVE. `lists` are folders of allowed keys, which may change at any time."""

    def __init__(self, key: Key, lists: list[Path]) -> None:
        self._key, self._lists, self._context, self._read_at = key, lists, zmq.Context(), 0.0
        self.names: dict[str, str] = {}  # by allowed key
        self.read_lists()
        authenticator = ThreadAuthenticator(self._context)  # without one, CURVE lets everyone in
        authenticator.configure_curve_callback(credentials_provider=self)
        authenticator.start()

    def new_socket(self, kind: int) -> zmq.Socket:
        socket: zmq.Socket = self._context.socket(kind)
        socket.curve_secretkey = self._key.secret.encode()
        socket.curve_server = True
        socket.handshake_ivl = int(SILENCE_S * 1000)
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 60  # or a vanished peer's connection stays
        socket.linger = 0
        return socket

    def still_allows(self, key: str) -> bool:
        """Return whether a key that has been let in is still listed, as of the last second."""
        if time.monotonic() - self._read_at > 1:
            self._read_at = time.monotonic()
            self.read_lists()
        return key in self.names

    def read_lists(self) -> None:
        with suppress(OSError):  # a passing lack of descriptors must not turn every worker away for good
            self.names = {key: name for folder in self._lists for key, name in read_allowed(folder).items()}

    def callback(self, _domain: str, key: bytes) -> bool:
        """Return whether a key is allowed. The authenticator calls this from its own thread."""
        if key.decode() not in self.names:
            self.read_lists()
        return key.decode() in self.names


class Listener(Gate):
    """The ROUTER socket that workers join."""

    def __init__(self, address: Address, key: Key, lists: list[Path]) -> None:
        super().__init__(key, lists)
        self.socket = self.new_socket(zmq.ROUTER)
        self.socket.maxmsgsize, self.socket.rcvhwm = _MAX_RESULT_BYTES, _QUEUED_PER_PEER
        bind(self.socket, address, "workers", "cluster.listen")

    def receive(self, limit: int = 64) -> Iterator[tuple[Peer, bytes]]:
        for _ in range(limit):
            try:
                route, *_, body = self.socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            yield Peer(route.bytes, str(body.get("User-Id")), str(body.get("Peer-Address"))), body.bytes

    def send(self, peer: Peer, message: Message) -> None:
        self.socket.send_multipart([peer.route, pack_message(message)], copy=False)
