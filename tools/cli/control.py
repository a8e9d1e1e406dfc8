"""`covimap control`."""

from pathlib import Path
from typing import Annotated

import typer

from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.cli.arguments import Json, LaunchFile, Map


def control(
    map_folder: Map,
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="A gcp_list.txt, which replaces the map's control.", readable=False),
    ] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Take the control out, and refine the map without.")] = False,
    launch: LaunchFile = None,
    as_json: Json = False,
) -> None:
    """Fit a map to ground control or known distances, and show the residuals. Without FILE, only show them."""
    from covimap.nodes.stored.status.summary import read_status
    from covimap.protocol.folder import MapFolder
    from covimap.tools.terminal.control import control_lines
    from covimap.tools.terminal.reports import print_json, say

    if clear and (file is not None or as_json):
        raise UsageError("--clear goes with neither a FILE nor --json")
    folder = MapFolder.open(map_folder)
    if clear or file is not None:
        _set_control(map_folder, file, launch)
    if clear:
        say("the map has no ground control now")
        return
    if (report := (status := read_status(folder)).control) is None:
        if causes := [failure.cause for failure in status.failures if failure.step == "georeferencing"]:
            raise CovimapError(f"{map_folder}: fitting the map to its ground control failed: {causes[0]}")
        raise CovimapError(f"{map_folder}: the map has not been fitted to ground control; name a gcp_list.txt")
    if as_json:
        print_json(report)
    else:
        print(*control_lines(report), sep="\n")
    if file is not None and not any(row.state in ("used", "measured") for row in report.points):
        raise CovimapError(f"{file}: none of its points could be used")


def _set_control(map_folder: Path, file: Path | None, launch: Path | None) -> None:
    from covimap.launch.schema import read_launch_file
    from covimap.nodes.stored.judgements import refresh
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.messages import SetControl
    from covimap.tools.feeding.control import ControlFile
    from covimap.tools.feeding.feeder import join_or_start
    from covimap.tools.terminal.reports import say

    folder, given = MapFolder.open(map_folder), ControlFile(file, map_folder, say).control() if file else None
    with join_or_start(folder, lambda: read_launch_file(launch).seeded(0, repeatable=True)) as feeder:
        feeder.feeds.requester.ask("ingest", SetControl, given)
        feeder.wait()
    refresh(folder)
