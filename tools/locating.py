"""Locate photo files, through a running service or without one."""

from collections.abc import Callable
from pathlib import Path

from covimap.protocol.bus import LOCATOR, MAX_FILE_BYTES
from covimap.protocol.cameras import Camera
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
    name, path = safe_name(source.name), Path(source.location)
    if source.problem or source.kind != "photo":
        return Localisation(name, "rejected", source.problem or "only a photo can be located")
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            return Localisation(name, "rejected", f"larger than the limit of {MAX_FILE_BYTES >> 20} MB for a photo")
        data = path.read_bytes()
    except OSError as error:
        return Localisation(name, "rejected", f"cannot be read: {error.strerror}")
    return locator(name, data, camera)
