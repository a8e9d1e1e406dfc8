"""`covimap end`."""

from contextlib import closing
from typing import Annotated

import typer

from covimap.protocol.errors import CovimapError
from covimap.tools.cli.arguments import Map


def end(name: Annotated[str, typer.Argument(metavar="NAME", help="As `status` shows it.")], map_folder: Map) -> None:
    """Stop reading one stream. Its frames stay in the map."""
    from covimap.nodes.stored.reader import StoredMap
    from covimap.protocol.bus import SUPERVISOR
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.messages import EndStream, NoteStream
    from covimap.protocol.requests import Requester
    from covimap.tools.terminal.reports import say

    with StoredMap.open(folder := MapFolder.open(map_folder)) as stored:
        streams = {stream.name: number for number, stream in stored.streams.items()}
    if name not in streams:
        raise CovimapError(f"{map_folder}: the map has no stream {name!r}; it has {', '.join(streams) or 'none'}")
    with closing(Requester(folder)) as requester:
        requester.ask(SUPERVISOR, EndStream, streams[name])
        requester.ask("ingest", NoteStream, streams[name], True)
    say(f"{name} has ended")
