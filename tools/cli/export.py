"""`covimap export`."""

from pathlib import Path
from typing import Annotated

import typer

from covimap.nodes.stored.exports.formats import Align, Format
from covimap.tools.cli.arguments import (
    DescribedOnly,
    Downscale,
    ExportAlign,
    ExportCrs,
    ExportFormat,
    ExportImages,
    ExportModel,
    Map,
    MinImages,
    StripMetadata,
    parse_downscale,
)


def export(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The folder to write.", readable=False)],
    map_folder: Map,
    kind: ExportFormat = Format.COLMAP,
    images: ExportImages = True,
    described_only: DescribedOnly = False,
    align: ExportAlign = Align.NONE,
    crs: ExportCrs = None,
    model: ExportModel = None,
    min_images: MinImages = 1,
    downscale: Downscale = None,
    strip_metadata: StripMetadata = False,
) -> None:
    """Write a map's models for other tools."""
    from covimap.nodes.stored.exports.export import ExportOptions, export
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.plurals import count
    from covimap.tools.terminal.reports import say

    options = ExportOptions(
        kind, images, described_only, align, model, crs, min_images, parse_downscale(downscale), strip_metadata
    )
    models = export(MapFolder.open(map_folder), out, options, say)
    say(f"exported {count(len(models), 'model')} to {out}")
