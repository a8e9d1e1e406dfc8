"""The viewer process: keep each browser's display up to date, and do nothing while there is none."""

import time
from pathlib import Path

from covimap.nodes.viewer.display import Display
from covimap.nodes.viewer.options import ViewerOptions
from covimap.nodes.viewer.server import PrivateServer
from covimap.nodes.viewer.source import Source
from covimap.protocol.bus import VIEWER
from covimap.protocol.folder import MapFolder

_REST = 9  # times the processor time of a refresh, so that refreshing takes a tenth of a core at most


def main(folder: MapFolder, sockets: Path, options: ViewerOptions) -> None:
    server, source = PrivateServer(sockets / VIEWER), Source(folder)
    displays: dict[int, Display] = {}
    due = 0.0
    while True:
        time.sleep(options.refresh_s)
        clients = server.get_clients()
        if clients.keys() == displays.keys() and time.monotonic() < due:
            continue
        started = time.thread_time()
        displays = {n: displays.get(n) or Display(client, source, options) for n, client in clients.items()}
        if not displays:
            source.forget()
            continue
        snapshot = source.snapshot()
        for display in displays.values():
            display.update(snapshot)
        due = time.monotonic() + _REST * (time.thread_time() - started)
