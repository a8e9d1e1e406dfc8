"""`covimap merge`."""

from pathlib import Path
from typing import Annotated

import typer

from covimap.protocol.errors import UsageError
from covimap.tools.cli.arguments import Json, LaunchFile, Map


def merge(
    other: Annotated[Path, typer.Argument(metavar="OTHER", help="A map, which is only read.", readable=False)],
    map_folder: Map,
    launch: LaunchFile = None,
    as_json: Json = False,
) -> None:
    """Take in another map's photos and videos, and join the models that overlap."""
    from covimap.launch.schema import read_launch_file
    from covimap.nodes.stored.judgements import refresh
    from covimap.nodes.stored.status.summary import read_status
    from covimap.protocol.folder import MapFolder
    from covimap.tools.feeding.sessions import merge_maps, tally
    from covimap.tools.terminal.reports import print_json, say, summary, verdict_lines

    source = MapFolder.open(other)
    if map_folder.exists() and map_folder.samefile(other):
        raise UsageError(f"{other}: a map cannot be merged into itself")
    say(tally(merge_maps(source, map_folder, read_launch_file(launch))))
    refresh(folder := MapFolder.open(map_folder))
    status = read_status(folder)
    say(summary(status), *(verdict_lines(status) if status.models else ()))
    if as_json:
        print_json(status)
