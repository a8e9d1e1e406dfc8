"""The gateway process, and the smaller server of `covimap view`."""

import logging
import shutil
import socket
from contextlib import closing
from pathlib import Path

import msgspec
import prometheus_client
import uvicorn
from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from fastapi_offline import FastAPIOffline

from covimap.nodes.gateway.access import Guard
from covimap.nodes.gateway.backend import Backend
from covimap.nodes.gateway.events import event_routes
from covimap.nodes.gateway.health import Health, Monitor
from covimap.nodes.gateway.images import Records, image_routes
from covimap.nodes.gateway.listening import address
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.gateway.pages import ACTIONS, add_pages
from covimap.nodes.gateway.people import admin_routes
from covimap.nodes.gateway.receiving import RETRY
from covimap.nodes.gateway.records import Locations, Outcomes, Record
from covimap.nodes.gateway.relay import relay_routes
from covimap.nodes.gateway.routes import answer, api_routes, gives
from covimap.protocol import heartbeat
from covimap.protocol.bus import ADDRESS, VIEWER
from covimap.protocol.errors import CovimapError, DiskFullError, UsageError
from covimap.protocol.folder import MapFolder, write_durably
from covimap.protocol.messages import Localisation
from covimap.protocol.requests import Requester
from covimap.protocol.status import Status


def create_app(
    folder: MapFolder, backend: Backend, monitor: Monitor, viewer: Path | None, options: GatewayOptions
) -> FastAPI:
    app = FastAPIOffline(
        title="covimap",
        version="1",
        redoc_url=None,
        static_url="/static",
        swagger_ui_parameters={"validatorUrl": None},
    )
    # The guard checks tokens. This dependency only gives the documentation page a field for one.
    for router in (
        api_routes(folder, backend, options),
        image_routes(folder, backend),
        admin_routes(folder, backend, options),
        event_routes(folder),
    ):
        app.include_router(router, dependencies=[Depends(HTTPBearer(auto_error=False))])
    if viewer is not None:
        app.include_router(relay_routes(viewer), include_in_schema=False)
    add_pages(app, folder, options, ACTIONS if viewer else ACTIONS - {"view"})

    @app.get("/healthz", responses=gives(Health))
    async def health() -> Response:
        """200 if every node of the pipeline is alive and advancing, else 503."""
        health = monitor.health()
        return answer(health, 200 if health.healthy else 503)

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """For Prometheus: backlog, rate and delay by node, and the map's counts."""
        return Response(prometheus_client.generate_latest(monitor), media_type="text/plain; version=0.0.4")

    @app.exception_handler(CovimapError)
    async def refuse(request: Request, error: CovimapError) -> Response:
        detail = {"detail": str(error).removeprefix(f"{folder.path}: ")}
        if isinstance(error, DiskFullError):
            return JSONResponse(detail, 507)
        return JSONResponse(detail, 400) if isinstance(error, UsageError) else JSONResponse(detail, 503, RETRY)

    _, schemas = msgspec.json.schema_components(
        [Outcomes, Record, Records, Localisation, Locations, Status, Health], ref_template="#/components/schemas/{name}"
    )
    app.openapi()["components"]["schemas"] |= schemas
    return app


async def _beat() -> None:
    heartbeat.beat()


def _serve(app: FastAPI, folder: MapFolder, options: GatewayOptions, listener: socket.socket) -> None:
    logging.getLogger("python_multipart").setLevel(logging.CRITICAL)  # the sender is told instead
    config = uvicorn.Config(
        Guard(app, folder, options),
        log_config=None,
        log_level="error",
        lifespan="off",
        server_header=False,
        ws="none",
        timeout_graceful_shutdown=1,
        callback_notify=_beat,
        timeout_notify=0,
    )
    uvicorn.Server(config).run([listener])


def serve_viewer(folder: MapFolder, viewer: APIRouter, options: GatewayOptions, listener: socket.socket) -> None:
    """Serve the viewer alone, until a signal comes."""
    app = FastAPI(openapi_url=None)
    app.include_router(viewer)
    add_pages(app, folder, options, frozenset({"view"}))
    _serve(app, folder, options, listener)


def main(folder: MapFolder, sockets: Path, options: GatewayOptions, listener: int, *, viewer: bool) -> None:
    shutil.rmtree(folder.scratch, ignore_errors=True)
    folder.scratch.mkdir(exist_ok=True)
    monitor, backend = Monitor(folder, sockets, options.stall_s), Backend(folder, options)
    with closing(Requester(folder)) as requester:
        backend.videos.resume(requester)
    app = create_app(folder, backend, monitor, sockets / VIEWER if viewer else None, options)
    listening = socket.socket(fileno=listener)
    write_durably(sockets / ADDRESS, (options.public_url or address(listening, options).split()[0]).encode())
    _serve(app, folder, options, listening)
