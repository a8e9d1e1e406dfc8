"""`covimap view`."""

import os
import sys
import threading
from contextlib import suppress

from covimap.tools.cli.arguments import Map, Port
from covimap.tools.terminal.signals import Stopped


def view(map_folder: Map, port: Port = None) -> None:
    """Show a map in the browser, until Ctrl-C."""
    from covimap.protocol.folder import MapFolder

    folder = MapFolder.open(map_folder)  # before the slow imports, so that a wrong path fails at once

    from covimap.nodes.gateway.listening import address, listen
    from covimap.nodes.gateway.node import serve_viewer
    from covimap.nodes.gateway.options import GatewayOptions
    from covimap.nodes.stored.judgements import refresh
    from covimap.nodes.viewer.options import ViewerOptions
    from covimap.nodes.viewer.routes import viewer_routes
    from covimap.nodes.viewer.source import ViewerData

    options = GatewayOptions(port=port or 0)
    routes = viewer_routes(folder, ViewerData(folder, ViewerOptions()))
    with listen(options) as listener, suppress(Stopped):
        os.nice(10)
        print(f"showing {folder.path} at {address(listener, options)}; stop with Ctrl-C", file=sys.stderr)
        threading.Thread(target=refresh, args=(folder,), daemon=True).start()
        serve_viewer(folder, routes, options, listener)
