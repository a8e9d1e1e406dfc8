"""Pass the page's questions on to the viewer's Unix socket, so that it has no port and stands behind the guard."""

from pathlib import Path

import httpx
from fastapi import APIRouter, HTTPException, Request, Response

from covimap.nodes.gateway.access import VIEWER_PATH

_PATIENCE_S = 120.0  # the viewer gets only what the mapper leaves of the processor
_PASSED_HEADERS = ("content-type", "cache-control")


def relay_routes(socket: Path) -> APIRouter:
    router = APIRouter()
    transport = httpx.AsyncHTTPTransport(uds=str(socket), retries=5)  # the viewer may be starting
    client = httpx.AsyncClient(transport=transport, timeout=_PATIENCE_S, trust_env=False)

    @router.get(VIEWER_PATH + "/data/{rest:path}")
    async def relay(request: Request) -> Response:
        target = request.scope["raw_path"] + b"?" + request.scope["query_string"]
        try:
            answer = await client.get(httpx.URL("http://viewer", raw_path=target))
        except httpx.InvalidURL:
            raise HTTPException(404) from None
        except httpx.TransportError:
            raise HTTPException(503, "the viewer is not ready", {"Retry-After": "2"}) from None
        headers = {name: answer.headers[name] for name in _PASSED_HEADERS if name in answer.headers}
        return Response(answer.content, answer.status_code, headers)

    return router
