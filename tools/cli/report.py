"""`covimap report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from covimap.tools.cli.arguments import Map


def report(
    out: Annotated[Path, typer.Argument(metavar="OUT.html", help="The page to write.", readable=False)],
    map_folder: Map,
    name_unplaced: Annotated[
        bool, typer.Option("--name-unplaced", help="Name and show the images without a pose.")
    ] = False,
) -> None:
    """Write one self-contained page about a map: its verdict, views, cameras, and weak images."""
    from covimap.protocol.folder import MapFolder
    from covimap.tools.report.contents import gather
    from covimap.tools.report.writing import check_target, write_report

    check_target(out)
    write_report(gather(MapFolder.open(map_folder), name_unplaced=name_unplaced), out)
    print(f"wrote {out}", file=sys.stderr)
