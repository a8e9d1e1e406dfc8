"""An agent's session with a service."""

import secrets
import socket
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import zmq
from zmq.utils.monitor import recv_monitor_message

from covimap.launch.cluster.keys import Key
from covimap.launch.cluster.messages import BEAT_S, SILENCE_S, Assignment, Beat, Leave, Offer, Welcome
from covimap.launch.cluster.options import Address, PoolName
from covimap.protocol.codec import pack_message, unpack_message
from covimap.protocol.errors import BadMessageError, CovimapError
from covimap.protocol.messages import Message, Ready, Refused

_CONNECT_S = 2.0
_LEAVE_MS = 500
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED


class SessionError(Exception):
    """The session is over, and another may do better."""


class HandshakeError(SessionError):
    """The service closed the connection in the handshake: it is stopping, or the key is for another service."""


def _reach(address: Address) -> Address:
    """Probe the address, since ZeroMQ gives no cause for a failure and tries only a name's first address."""
    try:
        with socket.create_connection(address, _CONNECT_S) as probe:
            return Address(probe.getpeername()[0], address.port)
    except OSError as error:
        raise SessionError(f"cannot reach the service: {str(error.strerror or error).lower()}") from None


class AgentSession:
    """A connection to a service. Methods raise SessionError when it ends, and CovimapError if it is refused."""

    def __init__(self, address: Address, key: Key, pool: PoolName, workers: int) -> None:
        self.welcome: Welcome | None = None
        self._address = address
        self._beat = Beat(secrets.randbits(60), pool, workers)
        self._taken: Counter[int] = Counter()
        self._handshakes = 0
        self._monitors: list[zmq.Socket] = []
        reached = _reach(address)
        self._beats, self._jobs = self._connect(reached, key), self._connect(reached, key)
        self.sockets = [self._beats, self._jobs, *self._monitors]
        self._heard_at, self._beat_at = time.monotonic(), 0.0

    def _connect(self, address: Address, key: Key) -> zmq.Socket:
        assert key.service is not None
        dealer: zmq.Socket = zmq.Context.instance().socket(zmq.DEALER)
        dealer.curve_serverkey = key.service.encode()
        dealer.curve_publickey, dealer.curve_secretkey = key.public.encode(), key.secret.encode()
        dealer.reconnect_ivl = -1
        dealer.ipv6 = ":" in address.host
        self._monitors.append(dealer.get_monitor_socket(_EVENTS, f"inproc://monitor-{secrets.token_hex(8)}"))
        dealer.connect(str(address))
        return dealer

    def offer(self, worker: int, ready: Ready) -> None:
        self._send(self._jobs, Offer(self._beat.session, worker, self._taken[worker], ready))

    def _send(self, dealer: zmq.Socket, message: Message) -> None:
        try:
            dealer.send(pack_message(message), zmq.NOBLOCK, copy=False)
        except zmq.Again:
            self._check_connections()
            raise SessionError("the connection broke") from None

    def turn(self) -> Iterator[Assignment]:
        """Yield new assignments, and send a heartbeat when one is due. Call it several times a heartbeat."""
        for dealer in (self._beats, self._jobs):
            while dealer.poll(0):
                if isinstance(message := self._read(dealer), Welcome):
                    self.welcome, self._heard_at = message, time.monotonic()
                else:
                    self._taken[message.worker] += 1
                    yield message
        self._check_connections()
        if time.monotonic() - self._heard_at > SILENCE_S:
            raise SessionError(f"no answer for {SILENCE_S:g} s" + ("" if self.welcome else "; is this cluster.listen?"))
        if self._handshakes == len(self._monitors) and time.monotonic() - self._beat_at > BEAT_S:
            self._beat_at = time.monotonic()
            self._send(self._beats, self._beat)

    def _read(self, dealer: zmq.Socket) -> Welcome | Assignment:
        try:
            message = unpack_message(dealer.recv(copy=False).buffer, Welcome | Assignment | Refused)
        except BadMessageError as error:
            raise CovimapError(
                f"{self._address}: the service sent a {error}; install the same covimap on both machines"
            ) from None
        if isinstance(message, Refused):
            raise CovimapError(f"{self._address}: the service refused this worker: {message.cause}")
        return message

    def _check_connections(self) -> None:
        for monitor in self._monitors:
            while monitor.poll(0):
                event = recv_monitor_message(monitor)["event"]
                if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                    self._handshakes += 1
                elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                    raise CovimapError(
                        f"{self._address}: the service refused this worker: its key is not among the allowed ones"
                    )
                elif event == zmq.EVENT_DISCONNECTED and not self._handshakes:
                    raise HandshakeError("the handshake failed: the key is for another service, or the port is wrong")
                else:
                    raise SessionError("the connection broke")

    def close(self) -> None:
        """Tell the service that this agent leaves, so that its jobs are reassigned at once, and disconnect."""
        if self.welcome:
            with suppress(zmq.Again):
                self._beats.send(pack_message(Leave(self._beat.session)), zmq.NOBLOCK)
        for dealer in (self._beats, self._jobs):
            dealer.disable_monitor()
        for one in self.sockets:
            one.close(_LEAVE_MS if one is self._beats else 0)
