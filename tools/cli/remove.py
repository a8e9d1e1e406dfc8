"""`covimap remove`."""

from typing import TYPE_CHECKING, Annotated

import typer

from covimap.protocol.errors import CovimapError
from covimap.tools.cli.arguments import LaunchFile, Map

if TYPE_CHECKING:
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.messages import Remove, RemoveStream


def remove(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="Photos and videos, as `status` names them.")],
    map_folder: Map,
    launch: LaunchFile = None,
) -> None:
    """Take images out of a map. Their stored files, their features and the points that rested on them go too."""
    from covimap.launch.schema import read_launch_file
    from covimap.protocol.folder import MapFolder
    from covimap.tools.feeding.feeder import join_or_start
    from covimap.tools.terminal.reports import say, summary

    folder = MapFolder.open(map_folder)
    targets = _find(folder, names)
    with join_or_start(folder, lambda: read_launch_file(launch)) as feeder:
        for name, target in targets.items():
            if target is not None:
                feeder.feeds.requester.ask("ingest", *target)
            feeder.say(f"removed {name}")
        status = feeder.wait()
    say(summary(status))


def _find(folder: "MapFolder", names: list[str]) -> "dict[str, tuple[type[Remove | RemoveStream], int] | None]":
    """Return the request for each name, or None where an interrupted removal has made it already.

    A removal cannot be undone, so one wrong name stops them all.
    """
    from covimap.nodes.stored.reader import StoredMap
    from covimap.protocol.messages import Remove, RemoveStream
    from covimap.protocol.names import safe_name

    known: dict[str, tuple[type[Remove | RemoveStream], int]] = {}
    with StoredMap.open(folder) as stored:
        known |= {photo.name: (Remove, image) for image, photo in stored.photos.items()}
        known |= {stream.name: (RemoveStream, number) for number, stream in stored.streams.items()}
        unknown = [name for name in map(safe_name, names) if name not in known and not stored.is_being_removed(name)]
    if unknown:
        base = unknown[0].rpartition("/")[2].casefold()
        alike = next((other for other in known if other.rpartition("/")[2].casefold() == base), None)
        advice = f"did you mean {alike}?" if alike else "`covimap status --images` lists them"
        raise CovimapError(f"{unknown[0]}: no stored image or video has this name, so nothing was removed; {advice}")
    return {name: known.get(name) for name in map(safe_name, names)}
