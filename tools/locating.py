"""The `locate` command."""

import sys
from collections.abc import Callable
from pathlib import Path

import msgspec

from covimap.protocol.bus import LOCATOR, MAX_FILE_BYTES
from covimap.protocol.cameras import Camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Locate, Whereabouts
from covimap.protocol.requests import Requester
from covimap.protocol.sources import Source, find_sources, safe_name
from covimap.tools.reports import whereabouts_line

Locating = Callable[[str, bytes, Camera | None], Whereabouts]


def _locator(folder: MapFolder, launch: Path | None) -> Locating:
    """A running service has everything loaded already."""
    if launch is None and (sockets := folder.sockets()) and (sockets / LOCATOR).exists():
        requester = Requester(folder)
        return lambda *photo: requester.ask(LOCATOR, Locate, *photo).whereabouts

    from covimap.launch.schema import read_launch_file
    from covimap.nodes.query.locating import Locator

    return Locator(folder, read_launch_file(launch).locating()).locate


def _locate_file(locator: Locating, source: Source, camera: Camera | None) -> Whereabouts:
    name, path = safe_name(source.name), Path(source.location)
    if source.problem or source.kind != "photo":
        return Whereabouts(name, "rejected", source.problem or "only a photo can be located")
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            return Whereabouts(name, "rejected", f"larger than the limit of {MAX_FILE_BYTES >> 20} MB for a photo")
        data = path.read_bytes()
    except OSError as error:
        return Whereabouts(name, "rejected", f"cannot be read: {error.strerror}")
    return locator(name, data, camera)


def locate(paths: list[str], folder: MapFolder, camera: Camera | None, launch: Path | None, as_json: bool) -> None:
    sources = find_sources(paths)
    locator, results = _locator(folder, launch), []
    for source in sources:
        results.append(_locate_file(locator, source, camera))
        print(whereabouts_line(results[-1]), file=sys.stderr if as_json else sys.stdout, flush=True)
    if as_json:
        print(msgspec.json.encode({"images": results}).decode())
    if not any(result.outcome == "found" for result in results):
        raise CovimapError(f"{folder.path}: no photo was found in this map")
