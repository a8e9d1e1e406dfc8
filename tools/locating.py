"""Locate photo files, through a running service or without one."""

from collections.abc import Callable
from pathlib import Path

from covimap.protocol.bus import LOCATOR
from covimap.protocol.cameras import Camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.feeds import read_photo
from covimap.protocol.feeding.sources import Source
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Localisation, Locate
from covimap.protocol.names import safe_name
from covimap.protocol.requests import Requester

Locating = Callable[[str, bytes, Camera | None], Localisation]


def open_locator(folder: MapFolder, launch: Path | None) -> Locating:
    """Return a function that locates a photo: through a running service, which has all loaded, or here."""
    if launch is None and (sockets := folder.sockets()) and (sockets / LOCATOR).exists():
        requester = Requester(folder)
        return lambda *photo: requester.ask(LOCATOR, Locate, *photo).localisation

    from covimap.launch.schema import read_launch_file
    from covimap.nodes.stored.localisation.locating import Locator

    return Locator(folder, read_launch_file(launch).locating()).locate


def locate_file(locator: Locating, source: Source, camera: Camera | None) -> Localisation:
    name = safe_name(source.name)
    if source.kind != "photo":
        return Localisation(name, "rejected", "only a photo can be located")
    try:
        data = read_photo(source)
    except CovimapError as error:
        return Localisation(name, "rejected", str(error))
    return locator(name, data, camera)
