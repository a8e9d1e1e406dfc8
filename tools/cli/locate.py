"""`covimap locate`."""

import sys
from typing import Annotated

import typer

from covimap.protocol.errors import CovimapError
from covimap.tools.cli.arguments import CameraSpec, Json, LaunchFile, Map


def locate(
    images: Annotated[list[str], typer.Argument(metavar="IMAGE...", help="Photos, or folders of them.")],
    map_folder: Map,
    camera: CameraSpec = None,
    launch: LaunchFile = None,
    as_json: Json = False,
) -> None:
    """Find where photos were taken, and leave the map unchanged."""
    import msgspec

    from covimap.protocol.cameras import parse_camera
    from covimap.protocol.feeding.sources import find_sources
    from covimap.protocol.folder import MapFolder
    from covimap.tools.locating import locate_file, open_locator
    from covimap.tools.terminal.reports import localisation_line

    parsed, folder = parse_camera(camera), MapFolder.open(map_folder)
    sources = find_sources(images)
    locator, results = open_locator(folder, launch), []
    for source in sources:
        results.append(locate_file(locator, source, parsed))
        print(localisation_line(results[-1]), file=sys.stderr if as_json else sys.stdout, flush=True)
    if as_json:
        print(msgspec.json.encode({"images": results}).decode())
    if not any(result.outcome == "found" for result in results):
        raise CovimapError(f"{folder.path}: no photo was found in this map")
