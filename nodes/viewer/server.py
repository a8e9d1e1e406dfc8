"""A viser server that only the gateway can reach."""

import io
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

import viser
import websockets.asyncio.server


class PrivateServer(viser.ViserServer):
    """viser checks neither tokens nor origins, so even a port on loopback would be open to every web page.

    It has no option for a Unix socket, hence the patch, and the narrow range of its version in pyproject.toml.
    """

    def __init__(self, socket: Path) -> None:
        serve = websockets.asyncio.server.serve

        def serve_privately(handler: Any, host: str, port: int, **options: Any) -> Any:
            return serve(handler, unix=True, path=str(socket), ping_interval=None, **options)

        with patch.object(websockets.asyncio.server, "serve", serve_privately), redirect_stdout(io.StringIO()):
            super().__init__(host="127.0.0.1", label="covimap", verbose=False)
        self.gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)

    def request_share_url(self, verbose: bool = True) -> None:
        """Any browser could otherwise ask for a public tunnel."""
