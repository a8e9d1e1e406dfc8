"""`covimap map-database`."""

from pathlib import Path
from typing import Annotated

import typer

from covimap.launch.quality import Quality
from covimap.tools.cli.arguments import Json, LaunchFile, Preset, Seed


def map_database(
    database: Annotated[Path, typer.Argument(metavar="DATABASE", help="It is only read.", readable=False)],
    export: Annotated[Path, typer.Option(metavar="DIR", help="Write a COLMAP model here.")],
    images: Annotated[Path | None, typer.Option(metavar="DIR", help="Its images, for the points' colours.")] = None,
    fixed_cameras: Annotated[bool, typer.Option("--fixed-cameras", help="Hold its intrinsics fixed.")] = False,
    quality: Preset = Quality.DEFAULT,
    launch: LaunchFile = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Run the mapper alone on a COLMAP database's matches."""
    from covimap.launch.schema import read_launch_file
    from covimap.tools.database import command

    settings = read_launch_file(launch, quality).seeded(seed, repeatable=True)
    command.run(database, export, images, settings, fixed_cameras=fixed_cameras, as_json=as_json)
