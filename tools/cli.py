"""The command line. Each command imports what it needs, so that `--help` and `status` answer at once."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from covimap.nodes.query.formats import Format
from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.signals import Stopped, stop_on_signals

app = typer.Typer(
    help="Streaming structure from motion: one growing, durable map of camera poses and 3D points.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_SOURCES = "Photos, videos, folders, camera devices and RTSP or HTTP URLs."
Realtime = Annotated[bool, typer.Option("--realtime", help="Play videos at their own speed.")]
Sequence = Annotated[bool, typer.Option("--sequence", help="Each folder holds the numbered frames of one video.")]
Fps = Annotated[float, typer.Option("--fps", min=0.001, help="The frame rate of a --sequence.")]
Map = Annotated[Path, typer.Option("--map", metavar="DIR", help="The map's folder.", readable=False)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
CameraSpec = Annotated[
    str | None,
    typer.Option(
        "--camera", metavar="SPEC", help="Intrinsics to hold fixed, as in PINHOLE,707.09,707.09,602.39,183.61."
    ),
]


@app.command()
def run(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help=_SOURCES)],
    map_folder: Map,
    export: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a COLMAP model here at the end.")] = None,
    camera: CameraSpec = None,
    realtime: Realtime = False,
    sequence: Sequence = False,
    fps: Fps = 30.0,
    launch: Annotated[Path | None, typer.Option(metavar="FILE", help="A launch file with options.")] = None,
    as_json: Json = False,
) -> None:
    """Map photos and videos, then stop. An existing map is added to."""
    from covimap.launch.schema import read_launch_file
    from covimap.tools import commands

    settings = read_launch_file(launch)
    commands.run(commands.make_feed(inputs, camera, realtime, sequence, fps), map_folder, export, settings, as_json)


def _print_defaults(wanted: bool) -> None:
    if wanted:
        from covimap.launch.schema import read_launch_file, to_toml

        print(to_toml(read_launch_file(None)), end="")
        raise typer.Exit


@app.command()
def launch(
    map_folder: Map,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="A launch file.", readable=False)] = None,
    defaults: Annotated[
        bool, typer.Option("--defaults", help="Print every option's default.", callback=_print_defaults, is_eager=True)
    ] = False,
) -> None:
    """Run the service on a map until Ctrl-C."""
    from covimap.tools import commands

    commands.launch(file, map_folder)


@app.command()
def feed(
    sources: Annotated[list[str], typer.Argument(metavar="SOURCE...", help=_SOURCES)],
    map_folder: Map,
    camera: CameraSpec = None,
    realtime: Realtime = False,
    sequence: Sequence = False,
    fps: Fps = 30.0,
    wait: Annotated[bool, typer.Option("--wait", help="Return only when they are mapped and refined.")] = False,
    as_json: Json = False,
) -> None:
    """Add photos and videos to a running service."""
    from covimap.tools import commands

    commands.feed(commands.make_feed(sources, camera, realtime, sequence, fps), map_folder, wait, as_json)


@app.command()
def status(
    map_folder: Map,
    images: Annotated[bool, typer.Option("--images", help="Say what became of each image.")] = False,
    as_json: Json = False,
) -> None:
    """Show a map's counts and models."""
    import msgspec

    from covimap.nodes.query.images import read_images
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.status import read_status
    from covimap.tools.reports import image_line, status_lines

    folder = MapFolder.open(map_folder)
    counts, listed = read_status(folder), read_images(folder) if images else []
    if as_json:
        print(json.dumps(msgspec.to_builtins(counts) | ({"image_list": msgspec.to_builtins(listed)} if images else {})))
    else:
        print(*status_lines(counts), *map(image_line, listed), sep="\n")


@app.command()
def export(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The folder to write.", readable=False)],
    map_folder: Map,
    kind: Annotated[Format, typer.Option("--format", help="What to write.")] = Format.COLMAP,
    images: Annotated[bool, typer.Option(help="Write the photos beside a COLMAP model.")] = True,
    described_only: Annotated[
        bool, typer.Option("--described-only", help="Leave out frames that have no image.")
    ] = False,
) -> None:
    """Write a map's models for other tools."""
    from covimap.nodes.query.export import ExportOptions, export
    from covimap.protocol.folder import MapFolder
    from covimap.tools.reports import count

    models = export(MapFolder.open(map_folder), out, ExportOptions(kind, images, described_only))
    print(f"exported {count(len(models), 'model')} to {out}", file=sys.stderr)


@app.command()
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the photos, the map and its picture go.")] = Path(
        "covimap-demo"
    ),
    as_json: Json = False,
) -> None:
    """Map a rendered scene, and compare the result with its truth."""
    from covimap.tools.demo import run_demo

    run_demo(out, as_json)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores belong to the service
    logging.basicConfig(format="%(message)s")
    stop_on_signals()
    try:
        app()
    except CovimapError as error:
        print("covimap:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except Stopped:
        print("covimap: interrupted; what was stored is kept, and the same command goes on from there", file=sys.stderr)
        sys.exit(1)
