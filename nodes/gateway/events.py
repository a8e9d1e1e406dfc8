"""The bus's events, as server-sent events."""

from collections.abc import AsyncIterator

import msgspec
import zmq
import zmq.asyncio
from fastapi import APIRouter
from fastapi.responses import StreamingResponse

from covimap.protocol.bus import EVENTS, endpoint
from covimap.protocol.folder import MapFolder
from covimap.protocol.requests import Requester

_KEEP_ALIVE_MS = 15_000


def event_routes(folder: MapFolder) -> APIRouter:
    router = APIRouter(prefix="/v1")

    async def lines(address: str, stream: str | None) -> AsyncIterator[bytes]:
        with zmq.asyncio.Context.instance().socket(zmq.SUB) as socket:
            socket.linger = 0
            socket.subscribe(b"")
            socket.connect(address)
            yield b": open\n\n"
            while True:
                if not await socket.poll(_KEEP_ALIVE_MS):
                    yield b": idle\n\n"
                elif (event := msgspec.msgpack.decode(await socket.recv())) and stream in (None, event["stream"]):
                    yield b"event: %s\ndata: %s\n\n" % (event["type"].encode(), msgspec.json.encode(event))

    @router.get("/events", response_class=StreamingResponse)
    async def events(stream: str | None = None) -> StreamingResponse:
        """Server-sent events `pose`, `lost`, `found` and `corrected`, of one stream or of all streams and photos."""
        address = endpoint(Requester(folder).sockets(), EVENTS)
        return StreamingResponse(
            lines(address, stream), media_type="text/event-stream", headers={"X-Accel-Buffering": "no"}
        )

    return router
