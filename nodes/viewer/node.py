"""The viewer process. It answers on a Unix socket, which only the gateway can reach, and rests while no one asks."""

from pathlib import Path

import uvicorn
from fastapi import FastAPI

from covimap.nodes.viewer.options import ViewerOptions
from covimap.nodes.viewer.routes import viewer_routes
from covimap.nodes.viewer.source import ViewerData
from covimap.protocol.bus import VIEWER
from covimap.protocol.folder import MapFolder


def main(folder: MapFolder, sockets: Path, options: ViewerOptions) -> None:
    app, source = FastAPI(openapi_url=None), ViewerData(folder, options)
    app.include_router(viewer_routes(folder, source))

    async def tidy() -> None:
        source.forget_if_idle()

    config = uvicorn.Config(
        app,
        uds=str(sockets / VIEWER),
        log_config=None,
        log_level="error",
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=1,
        timeout_keep_alive=60,  # longer than the gateway keeps a connection, so that none closes under a request
        callback_notify=tidy,
    )
    uvicorn.Server(config).run()
