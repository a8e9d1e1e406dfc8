"""`covimap view`."""

import os
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from covimap.tools.cli.arguments import Map, Port
from covimap.tools.terminal.signals import Stopped


def view(map_folder: Map, port: Port = None) -> None:
    """Show a map in the browser, until Ctrl-C."""
    from covimap.protocol.folder import MapFolder

    folder = MapFolder.open(map_folder)  # before the slow imports, so that a wrong path fails at once

    from covimap.nodes.gateway.listening import address, listen
    from covimap.nodes.gateway.node import serve_viewer
    from covimap.nodes.gateway.options import GatewayOptions
    from covimap.nodes.viewer import node as viewer
    from covimap.nodes.viewer.options import ViewerOptions
    from covimap.protocol.bus import VIEWER

    options = GatewayOptions(port=port or 0)
    # Not in TMPDIR, which may be too deep for a socket's path.
    with listen(options) as listener, tempfile.TemporaryDirectory(prefix="covimap-", dir="/tmp") as sockets:
        os.nice(10)
        threading.Thread(target=viewer.main, args=(folder, Path(sockets), ViewerOptions()), daemon=True).start()
        with suppress(Stopped):
            print(f"showing {folder.path} at {address(listener, options)}; stop with Ctrl-C", file=sys.stderr)
            serve_viewer(Path(sockets, VIEWER), options, listener)
