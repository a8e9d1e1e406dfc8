"""`covimap backup`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from covimap.tools.cli.arguments import Map


def backup(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A new or empty folder.", readable=False)], map_folder: Map
) -> None:
    """Copy a map as it is at one instant. The service may be running, and the copy is a map like any other."""
    from covimap.nodes.stored.upkeep.backup import back_up
    from covimap.protocol.folder import MapFolder

    back_up(MapFolder.open(map_folder), out)
    print(f"backed up {map_folder} to {out}", file=sys.stderr)
