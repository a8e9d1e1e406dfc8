"""Pass /viewer/ on to the viewer's Unix socket, so that it has no port of its own and stands behind the guard."""

import asyncio
from contextlib import suppress
from pathlib import Path

import httpx
from fastapi import APIRouter, HTTPException, Request, Response, WebSocket, WebSocketDisconnect
from fastapi.responses import RedirectResponse
from websockets import Subprotocol, WebSocketException
from websockets.asyncio.client import ClientConnection, unix_connect

from covimap.nodes.gateway.access import VIEWER_PATH

_POLICY = "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'"  # viser's page is one file
_PATIENCE_S = 20.0


def viewer_routes(socket: Path) -> APIRouter:
    router = APIRouter(include_in_schema=False)

    @router.get(VIEWER_PATH + "/")
    async def page(request: Request) -> Response:
        if request.url.query:  # it can tell viser's page to obey another server, which could run scripts in our origin
            return RedirectResponse(VIEWER_PATH + "/")
        transport = httpx.AsyncHTTPTransport(uds=str(socket), retries=5)  # the viewer may be starting
        encoding = "gzip" if "gzip" in request.headers.get("accept-encoding", "") else "identity"
        try:
            async with (
                httpx.AsyncClient(transport=transport, timeout=_PATIENCE_S, trust_env=False) as client,
                client.stream("GET", "http://viewer/", headers={"Accept-Encoding": encoding}) as answer,
            ):
                body = b"".join([chunk async for chunk in answer.aiter_raw()])
        except httpx.TransportError:
            raise HTTPException(503, "the viewer is not ready", {"Retry-After": "2"}) from None
        headers = {"Content-Encoding": answer.headers["content-encoding"], "Content-Security-Policy": _POLICY}
        return Response(body, headers=headers, media_type="text/html")

    @router.websocket(VIEWER_PATH)
    async def messages(browser: WebSocket) -> None:
        protocols = [Subprotocol(name) for name in browser.scope["subprotocols"]] or None
        with suppress(OSError, WebSocketException):
            async with unix_connect(
                str(socket), subprotocols=protocols, compression=None, max_size=None, max_queue=2, ping_interval=None
            ) as viewer:
                await browser.accept(viewer.subprotocol)
                tasks = [asyncio.create_task(copy(browser, viewer)) for copy in (_to_browser, _to_viewer)]
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
        with suppress(RuntimeError, WebSocketDisconnect):  # it has closed already
            await browser.close()

    return router


async def _to_browser(browser: WebSocket, viewer: ClientConnection) -> None:
    while True:
        await browser.send_bytes(await viewer.recv(decode=False))


async def _to_viewer(browser: WebSocket, viewer: ClientConnection) -> None:
    async for message in browser.iter_bytes():
        await viewer.send(message)
