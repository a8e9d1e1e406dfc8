"""`covimap status`."""

from typing import Annotated

import typer

from covimap.tools.cli.arguments import Json, Map


def status(
    map_folder: Map,
    images: Annotated[bool, typer.Option("--images", help="List every model, and what became of each image.")] = False,
    as_json: Json = False,
) -> None:
    """Show a map's models, whether they can be believed, and what they lack."""
    from covimap.nodes.stored.judgements import refresh
    from covimap.nodes.stored.status.images import read_images
    from covimap.nodes.stored.status.summary import read_status
    from covimap.protocol.folder import MapFolder
    from covimap.tools.terminal.reports import image_line, print_json, say, status_lines

    folder = MapFolder.open(map_folder)
    refresh(folder, say)
    counts, listed = read_status(folder), read_images(folder) if images else []
    if as_json:
        print_json(counts, **({"image_list": listed} if images else {}))
    else:
        disk = f"disk: {folder.bytes_in_use() / 1e9:,.3f} GB in use"
        print(*status_lines(counts, every_model=images), disk, *map(image_line, listed), sep="\n")
