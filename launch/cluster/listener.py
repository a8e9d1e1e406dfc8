"""The service's TCP socket, which only listed keys get through."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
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


class Listener:
    """A ROUTER socket with CURVE. `lists` are folders of allowed keys, which may change at any time."""

    def __init__(self, address: Address, key: Key, lists: list[Path]) -> None:
        self._lists = lists
        self.names: dict[str, str] = {}  # by allowed key
        self.read_lists()
        context = zmq.Context()
        authenticator = ThreadAuthenticator(context)  # without one, CURVE lets everyone in
        authenticator.configure_curve_callback(credentials_provider=self)
        authenticator.start()
        self.socket: zmq.Socket = context.socket(zmq.ROUTER)
        self.socket.curve_secretkey = key.secret.encode()
        self.socket.curve_server = True
        self.socket.maxmsgsize = _MAX_RESULT_BYTES
        self.socket.rcvhwm = _QUEUED_PER_PEER
        self.socket.handshake_ivl = int(SILENCE_S * 1000)
        self.socket.tcp_keepalive, self.socket.tcp_keepalive_idle = 1, 60  # or a vanished peer's connection stays
        self.socket.linger = 0
        self.socket.ipv6 = ":" in address.host
        try:
            host = address.host if self.socket.ipv6 else socket.gethostbyname(address.host)  # `bind` takes no names
            self.socket.bind(str(Address(host, address.port)))
        except (OSError, zmq.ZMQError) as error:
            cause = str(error.strerror).partition(" (addr")[0].lower()
            raise CovimapError(f"cannot listen for workers at {address}: {cause}; change cluster.listen") from None

    def read_lists(self) -> None:
        with suppress(OSError):  # a passing lack of descriptors must not turn every worker away for good
            self.names = {key: name for folder in self._lists for key, name in read_allowed(folder).items()}

    def callback(self, _domain: str, key: bytes) -> bool:
        """Return whether a key is allowed. The authenticator calls this from its own thread."""
        if key.decode() not in self.names:
            self.read_lists()
        return key.decode() in self.names

    def receive(self, limit: int = 64) -> Iterator[tuple[Peer, bytes]]:
        for _ in range(limit):
            try:
                route, *_, body = self.socket.recv_multipart(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            yield Peer(route.bytes, str(body.get("User-Id")), str(body.get("Peer-Address"))), body.bytes

    def send(self, peer: Peer, message: Message) -> None:
        self.socket.send_multipart([peer.route, pack_message(message)], copy=False)
