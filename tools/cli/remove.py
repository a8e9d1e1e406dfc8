"""`covimap remove`."""

from typing import TYPE_CHECKING, Annotated

import typer

from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.cli.arguments import LaunchFile, Map

if TYPE_CHECKING:
    from covimap.nodes.stored.reader import StoredMap

Targets = list[tuple[str, int | str | None]]  # names and ids; None where an interrupted removal has gone ahead


def remove(
    map_folder: Map,
    names: Annotated[
        list[str] | None, typer.Argument(metavar="NAME...", help="Photos and videos, as `status` names them.")
    ] = None,
    contributor: Annotated[
        str | None, typer.Option("--contributor", metavar="NAME", help="All that this person has sent.")
    ] = None,
    below: Annotated[
        str | None, typer.Option("--folder", metavar="NAME", help="All whose names lie in this folder.")
    ] = None,
    bar: Annotated[bool, typer.Option("--bar", help="Refuse these files from now on.")] = False,
    launch: LaunchFile = None,
) -> None:
    """Take images out of a map. Their stored files, their features and the points that rested on them go too."""
    from covimap.launch.schema import read_launch_file
    from covimap.nodes.stored.reader import StoredMap
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.messages import removal_of
    from covimap.tools.feeding.feeder import join_or_start
    from covimap.tools.terminal.reports import say, summary

    if [bool(names), contributor is not None, below is not None].count(True) != 1:
        raise UsageError("give either the names of photos and videos, or --contributor, or --folder")
    with StoredMap.open(folder := MapFolder.open(map_folder)) as stored:
        targets = (
            _named(stored, names)
            if names
            else _below(stored, below)
            if below is not None
            else _sent_by(stored, contributor or "")
        )
    with join_or_start(folder, lambda: read_launch_file(launch)) as feeder:
        for name, id in targets:
            if id is not None:
                feeder.feeds.requester.ask("ingest", *removal_of(id, bar=bar))
            feeder.say(f"removed {name}")
        status = feeder.wait()
    say(summary(status))


def _ids(stored: "StoredMap", *, frames: bool) -> dict[str, int | str]:
    from covimap.nodes.stored.people import VIDEO

    known: dict[str, int | str] = {p.name: image for image, p in stored.photos.items() if frames or not p.frame}
    return known | {stream.name: f"{VIDEO}{number}" for number, stream in stored.streams.items()}


def _named(stored: "StoredMap", names: list[str]) -> Targets:
    """A removal cannot be undone, so one wrong name stops them all."""
    from covimap.protocol.names import safe_name

    known, wanted = _ids(stored, frames=True), dict.fromkeys(map(safe_name, names))
    if unknown := [name for name in wanted if name not in known and not stored.is_being_removed(name)]:
        base = unknown[0].rpartition("/")[2].casefold()
        alike = next((other for other in known if other.rpartition("/")[2].casefold() == base), None)
        advice = f"did you mean {alike}?" if alike else "`covimap status --images` lists them"
        raise CovimapError(f"{unknown[0]}: no stored image or video has this name, so nothing was removed; {advice}")
    return [(name, known.get(name)) for name in wanted]


def _below(stored: "StoredMap", folder: str) -> Targets:
    from covimap.protocol.names import safe_name

    prefix = f"{safe_name(folder)}/"
    if not (found := [(name, id) for name, id in _ids(stored, frames=False).items() if name.startswith(prefix)]):
        raise CovimapError(f"{folder}: no stored image or video lies in a folder of this name, so nothing was removed")
    return list(found)


def _sent_by(stored: "StoredMap", name: str) -> Targets:
    from covimap.nodes.stored.people import contributor_named, ids_sent_by
    from covimap.protocol.people import WAITING
    from covimap.protocol.tables import QUEUE

    if (person := contributor_named(stored.ingest, name)) is None:
        raise CovimapError(f"{name}: no contributor has this name, so nothing was removed")
    own, queue = set(ids_sent_by(stored.ingest, person)), QUEUE.by_id(stored.ingest).items()
    waiting: Targets = [(item.name, f"{WAITING}{n}") for n, item in queue if item.upload.contributor == person]
    return [*((name, id) for name, id in _ids(stored, frames=False).items() if id in own), *waiting]
