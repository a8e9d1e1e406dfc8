"""`covimap export`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from covimap.nodes.exports.formats import Align, Format
from covimap.tools.cli.arguments import Map


def export(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The folder to write.", readable=False)],
    map_folder: Map,
    kind: Annotated[Format, typer.Option("--format", help="What to write.")] = Format.COLMAP,
    images: Annotated[bool, typer.Option(help="Write the photos beside a COLMAP model.")] = True,
    described_only: Annotated[
        bool, typer.Option("--described-only", help="Leave out frames that have no image.")
    ] = False,
    align: Annotated[Align, typer.Option(help="Turn z up, or fit to GPS in metres east, north and up.")] = Align.NONE,
    model: Annotated[int | None, typer.Option(metavar="N", min=0, help="This model alone; 0 is the largest.")] = None,
) -> None:
    """Write a map's models for other tools."""
    from covimap.nodes.exports.export import ExportOptions, export
    from covimap.protocol.folder import MapFolder
    from covimap.tools.terminal.reports import count

    options = ExportOptions(kind, images, described_only, align, model)
    models = export(MapFolder.open(map_folder), out, options, lambda line: print(line, file=sys.stderr))
    print(f"exported {count(len(models), 'model')} to {out}", file=sys.stderr)
