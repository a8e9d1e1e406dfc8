"""The process that stands in for remote workers at the service's pools."""

import logging
import resource
import secrets
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import msgspec
import zmq
from msgspec.structs import replace

from covimap.launch.cluster.keys import read_service_key
from covimap.launch.cluster.listener import Listener, Peer
from covimap.launch.cluster.messages import BEAT_S, MAX_WORKERS, SILENCE_S, Assignment, Beat, Leave, Offer, Welcome
from covimap.launch.cluster.options import Address, PoolName
from covimap.launch.schema import Launch
from covimap.protocol import heartbeat
from covimap.protocol.bus import Caller, pool_endpoint
from covimap.protocol.codec import unpack_message
from covimap.protocol.errors import BadMessageError
from covimap.protocol.messages import Presence, Refused

_MAX_IN_ALL = 2 * MAX_WORKERS
_MAX_CAUSE = 300
_LINGER_MS = 1000

log = logging.getLogger(__name__)


@dataclass
class _StandIn:
    name: str
    pool: Caller
    peer: Peer
    assigned: int

    def vouch(self, for_s: float) -> None:
        self.pool.send(Presence(self.name, for_s))


@dataclass
class _RemoteAgent:
    label: str
    pool: PoolName
    workers: int
    heard: float = 0.0
    stand_ins: dict[int, _StandIn] = field(default_factory=dict)


class Relay:
    def __init__(self, listener: Listener, sockets: Path, launch: Launch) -> None:
        self._listener, self._sockets, self._launch = listener, sockets, launch
        self._sessions: dict[tuple[str, int], _RemoteAgent] = {}  # by key and number
        self._poller = zmq.Poller()
        self._poller.register(listener.socket, zmq.POLLIN)
        self._swept_at = 0.0

    def turn(self) -> None:
        with heartbeat.doing("idle"):
            readable = dict(self._poller.poll(int(BEAT_S * 1000)))
        heartbeat.beat()
        for session in self._sessions.values():
            for number, stand_in in session.stand_ins.items():
                if stand_in.pool.socket in readable and (job := stand_in.pool.receive()) is not None:
                    stand_in.assigned += 1
                    self._listener.send(stand_in.peer, Assignment(number, job))
        for peer, data in self._listener.receive():
            try:
                self._hear(peer, data)
            except BadMessageError as error:
                log.warning("refused a worker at %s: %s", peer.host, cause := str(error)[:_MAX_CAUSE])
                self._listener.send(peer, Refused(0, cause))
        if time.monotonic() - self._swept_at > BEAT_S:
            self._sweep()

    def _hear(self, peer: Peer, data: bytes) -> None:
        if (name := self._listener.names.get(peer.key)) is None:
            raise BadMessageError("its key is no longer among the allowed ones")
        message = unpack_message(data, Beat | Offer | Leave)
        session = self._sessions.get(place := (peer.key, message.session))
        if isinstance(message, Beat):
            session = self._sessions[place] = session or self._open(f"{name} at {peer.host}", message)
            session.heard = time.monotonic()
            for stand_in in session.stand_ins.values():
                stand_in.vouch(SILENCE_S)
            self._listener.send(peer, Welcome(getattr(self._launch, session.pool).lease_s))
        elif session and isinstance(message, Offer):
            self._offer(session, peer, message)
        elif session:
            self._close(place, "left")

    def _open(self, label: str, beat: Beat) -> _RemoteAgent:
        if beat.workers + sum(session.workers for session in self._sessions.values()) > _MAX_IN_ALL:
            raise BadMessageError(f"a service takes at most {_MAX_IN_ALL} remote workers")
        log.warning("%s joined, with %d for %s", label, beat.workers, beat.pool)
        return _RemoteAgent(label, beat.pool, beat.workers)

    def _offer(self, session: _RemoteAgent, peer: Peer, offer: Offer) -> None:
        if offer.worker >= session.workers:
            raise BadMessageError("malformed message: it names a worker that has not joined")
        if (stand_in := session.stand_ins.get(offer.worker)) is None:
            pool = Caller(pool_endpoint(self._sockets, session.pool), msgspec.Raw)
            stand_in = session.stand_ins[offer.worker] = _StandIn(secrets.token_hex(8), pool, peer, offer.taken)
            self._poller.register(pool.socket, zmq.POLLIN)
        if offer.taken >= stand_in.assigned:  # else the pool would take a job that travels slowly for lost
            stand_in.vouch(SILENCE_S)
            stand_in.pool.send(replace(offer.ready, worker=stand_in.name))

    def _sweep(self) -> None:
        self._swept_at = time.monotonic()
        self._listener.read_lists()
        for place, session in list(self._sessions.items()):
            if place[0] not in self._listener.names:
                self._close(place, "is no longer allowed")
            elif self._swept_at - session.heard > SILENCE_S:
                self._close(place, "fell silent")

    def _close(self, place: tuple[str, int], how: str) -> None:
        session = self._sessions.pop(place)
        log.warning("%s %s; its %s jobs go to other workers", session.label, how, session.pool)
        for stand_in in session.stand_ins.values():
            stand_in.vouch(0)
            self._poller.unregister(stand_in.pool.socket)
            stand_in.pool.socket.close(_LINGER_MS)


def main(sockets: Path, launch: Launch) -> None:
    with suppress(ValueError, OSError):  # a remote worker takes up to four descriptors
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    address, keys = Address.parse(launch.cluster.listen), Path(launch.cluster.keys)
    listener = Listener(address, read_service_key(keys), [keys, sockets])  # Ray's key is in the second
    relay = Relay(listener, sockets, launch)
    log.warning("workers can join at %s", address)
    while True:
        relay.turn()
