"""The `view` command."""

import os
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from covimap.nodes.gateway.listening import address, listen
from covimap.nodes.gateway.node import serve_viewer
from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.viewer import node as viewer
from covimap.nodes.viewer.options import ViewerOptions
from covimap.protocol.bus import VIEWER
from covimap.protocol.folder import MapFolder
from covimap.tools.signals import Stopped


def view(folder: MapFolder, port: int) -> None:
    """On loopback, until Ctrl-C. It follows a map that a service is writing."""
    options = GatewayOptions(port=port)
    # Not in TMPDIR, which may be too deep for a socket's path.
    with listen(options) as listener, tempfile.TemporaryDirectory(prefix="covimap-", dir="/tmp") as sockets:
        os.nice(10)
        threading.Thread(target=viewer.main, args=(folder, Path(sockets), ViewerOptions()), daemon=True).start()
        with suppress(Stopped):
            print(f"showing {folder.path} at {address(listener, options)}; stop with Ctrl-C", file=sys.stderr)
            serve_viewer(Path(sockets, VIEWER), options, listener)
