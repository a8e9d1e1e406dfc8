"""The bus process: answer the public requests, and publish poses and what happens to them."""

from dataclasses import dataclass
from pathlib import Path

import msgspec
import zmq

from covimap.launch.bus.streams import PushedStreams
from covimap.launch.cluster.keys import read_service_key
from covimap.launch.cluster.listener import Gate, bind
from covimap.launch.cluster.options import Address
from covimap.launch.schema import Launch
from covimap.protocol import heartbeat
from covimap.protocol import public_messages as public
from covimap.protocol.bus import EVENTS, FOLLOWED, FRAMES, POSES, Caller, endpoint, new_socket
from covimap.protocol.codec import pack, unpack
from covimap.protocol.errors import BadMessageError, CovimapError
from covimap.protocol.messages import PoseUpdate, StreamEvent

_MAX_REQUEST_BYTES = 128 << 20  # more than 8K in RGB. At twice this ZeroMQ hangs up, before anything can answer.
_QUEUED_PER_PEER, _QUEUED_EVENTS = 4, 10_000
_MAX_CAUSE = 300
_IDLE_MS, _WAITING_MS = 1000, 20


class _Versioned(msgspec.Struct):
    version: int


@dataclass(frozen=True)
class _Asker:
    socket: zmq.Socket
    envelope: list[bytes]

    def __call__(self, cause: str) -> None:
        self.socket.send_multipart([*self.envelope, pack(public.Refused(cause[:_MAX_CAUSE]) if cause else public.Ok())])


def _sockets(kind: int, private: str, address: str, gate: Gate | None, key: str) -> list[zmq.Socket]:
    """Return a socket for this machine's clients, and one on the address of the launch file if it names any."""
    sockets = [new_socket(kind), *([gate.new_socket(kind) if gate else new_socket(kind)] if address else [])]
    for socket in sockets:
        socket.rcvhwm, socket.sndhwm, socket.maxmsgsize = _QUEUED_PER_PEER, _QUEUED_EVENTS, 2 * _MAX_REQUEST_BYTES
    sockets[0].bind(private)
    if address:
        bind(sockets[1], Address.parse(address), "the bus", key)
    return sockets


def _read(data: memoryview) -> public.Request:
    if len(data) > _MAX_REQUEST_BYTES:
        raise BadMessageError(f"the message is larger than the limit of {_MAX_REQUEST_BYTES >> 20} MB")
    if (version := unpack(data, _Versioned).version) != public.VERSION:
        raise BadMessageError(f"the message has version {version}, and this service speaks {public.VERSION}")
    request: public.Request = unpack(data, public.Request)
    return request


def _serve(socket: zmq.Socket, streams: PushedStreams, gate: Gate | None) -> None:
    *envelope, body = socket.recv_multipart(copy=False)
    answer = _Asker(socket, [part.bytes for part in envelope])
    try:
        if gate and socket.curve_server and not gate.still_allows(str(body.get("User-Id"))):
            raise CovimapError("this key has been revoked")
        streams.take(_read(body.buffer), answer)
    except CovimapError as error:
        answer(str(error))


def _event(update: PoseUpdate | StreamEvent) -> public.Event:
    if isinstance(update, StreamEvent):
        return update.event
    return public.Pose(**msgspec.structs.asdict(update) | {"cam_from_world": update.cam_from_world.tolist()})


def main(sockets: Path, launch: Launch) -> None:
    options, keys = launch.bus, Path(launch.bus.keys)
    gate = Gate(read_service_key(keys), [keys]) if options.keys else None
    routers = _sockets(zmq.ROUTER, endpoint(sockets, FRAMES), options.frames, gate, "bus.frames")
    publishers = _sockets(zmq.PUB, endpoint(sockets, EVENTS), options.poses, gate, "bus.poses")
    mapped = Caller(endpoint(sockets, POSES), PoseUpdate | StreamEvent, subscribe=True)
    (followed := new_socket(zmq.PULL)).bind(endpoint(sockets, FOLLOWED))
    streams, poller = PushedStreams(sockets, options.max_streams, launch.tracking.timeout_s), zmq.Poller()
    for socket in (*routers, mapped.socket, followed):
        poller.register(socket, zmq.POLLIN)
    while True:
        heartbeat.beat()
        for socket, _ in poller.poll(_WAITING_MS if streams else _IDLE_MS):
            if socket in routers:
                _serve(socket, streams, gate)
            elif (
                data := followed.recv() if socket is followed else (update := mapped.receive()) and pack(_event(update))
            ):
                for publisher in publishers:
                    publisher.send(data)
        streams.watch()
