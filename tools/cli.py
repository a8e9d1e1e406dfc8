"""The command line. Each command imports what it needs, so that `--help` and `status` answer at once."""

import atexit
import gc
import json
import logging
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import lmdb
import typer

from covimap.launch.quality import Quality
from covimap.nodes.query.formats import Align, Format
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
LaunchFile = Annotated[Path | None, typer.Option("--launch", metavar="FILE", help="A launch file with options.")]
Preset = Annotated[Quality, typer.Option("--quality", help="Trade time for accuracy.")]
Port = Annotated[
    int | None, typer.Option(metavar="N", min=0, max=65535, help="The HTTP port. Default: 8080, or a free one.")
]
CameraSpec = Annotated[
    str | None,
    typer.Option(
        "--camera", metavar="SPEC", help="Intrinsics to hold fixed, as in PINHOLE,707.09,707.09,602.39,183.61."
    ),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("covimap", version("covimap"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def run(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help=_SOURCES)],
    map_folder: Map,
    export: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a COLMAP model here at the end.")] = None,
    camera: CameraSpec = None,
    realtime: Realtime = False,
    sequence: Sequence = False,
    fps: Fps = 30.0,
    quality: Preset = Quality.DEFAULT,
    launch: LaunchFile = None,
    as_json: Json = False,
) -> None:
    """Map photos and videos, then stop. An existing map is added to."""
    from covimap.launch.schema import read_launch_file
    from covimap.tools import commands

    settings = read_launch_file(launch, quality)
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
    port: Port = None,
    host: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Any but loopback needs tokens.")] = None,
    quality: Preset = Quality.DEFAULT,
    defaults: Annotated[
        bool, typer.Option("--defaults", help="Print every option's default.", callback=_print_defaults, is_eager=True)
    ] = False,
) -> None:
    """Run the service until Ctrl-C. It has an upload page and a viewer."""
    from covimap.launch.schema import read_launch_file
    from covimap.tools import commands

    commands.launch(read_launch_file(file, quality), map_folder, host, port)


@app.command()
def feed(
    sources: Annotated[list[str], typer.Argument(metavar="SOURCE...", help=_SOURCES)],
    map_folder: Annotated[
        Path | None, typer.Option("--map", metavar="DIR", help="The map's folder.", readable=False)
    ] = None,
    to: Annotated[
        str | None, typer.Option(metavar="URL", help="Upload to this service, with the token in COVIMAP_TOKEN.")
    ] = None,
    camera: CameraSpec = None,
    realtime: Realtime = False,
    sequence: Sequence = False,
    fps: Fps = 30.0,
    wait: Annotated[bool, typer.Option("--wait", help="Return only when they are mapped and refined.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Follow folders, and feed files as they arrive.")] = False,
    as_json: Json = False,
) -> None:
    """Add photos and videos to a running service."""
    from covimap.tools import commands

    target = map_folder or to
    if not target or (map_folder and to):
        raise UsageError("name the service with either --map DIR or --to URL")
    if not watch:
        commands.feed(commands.make_feed(sources, camera, realtime, sequence, fps), target, wait, as_json)
    elif wait or sequence or as_json:
        raise UsageError("--watch goes on until Ctrl-C, so it cannot be combined with --wait, --sequence or --json")
    else:
        commands.feed_watching([commands.make_watch(source, camera, realtime) for source in sources], target)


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
    align: Annotated[Align, typer.Option(help="Turn z up, or fit to GPS in metres east, north and up.")] = Align.NONE,
    model: Annotated[int | None, typer.Option(metavar="N", min=0, help="This model alone; 0 is the largest.")] = None,
) -> None:
    """Write a map's models for other tools."""
    from covimap.nodes.query.export import ExportOptions, export
    from covimap.protocol.folder import MapFolder
    from covimap.tools.reports import count

    options = ExportOptions(kind, images, described_only, align, model)
    models = export(MapFolder.open(map_folder), out, options, lambda line: print(line, file=sys.stderr))
    print(f"exported {count(len(models), 'model')} to {out}", file=sys.stderr)


@app.command()
def locate(
    images: Annotated[list[str], typer.Argument(metavar="IMAGE...", help="Photos, or folders of them.")],
    map_folder: Map,
    camera: CameraSpec = None,
    launch: LaunchFile = None,
    as_json: Json = False,
) -> None:
    """Find where photos were taken, and leave the map unchanged."""
    from covimap.protocol.cameras import parse_camera
    from covimap.protocol.folder import MapFolder
    from covimap.tools import locating

    parsed = parse_camera(camera)
    locating.locate(images, MapFolder.open(map_folder), parsed, launch, as_json)


@app.command()
def view(map_folder: Map, port: Port = None) -> None:
    """Show a map in the browser, until Ctrl-C."""
    from covimap.protocol.folder import MapFolder

    folder = MapFolder.open(map_folder)

    from covimap.tools import viewing

    viewing.view(folder, port or 0)


@app.command()
def remove(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="Photos and videos, as `status` names them.")],
    map_folder: Map,
    launch: LaunchFile = None,
) -> None:
    """Take images out of a map. Their stored files, their features and the points that rested on them go too."""
    from covimap.protocol.folder import MapFolder
    from covimap.tools import removing

    removing.remove(names, MapFolder.open(map_folder), launch)


@app.command()
def check(map_folder: Map, as_json: Json = False) -> None:
    """Verify a map's store, its stored photos and its invariants. The service may be running."""
    from covimap.nodes.query.checking import check_map
    from covimap.protocol.folder import MapFolder
    from covimap.tools.reports import count

    problems = check_map(MapFolder.open(map_folder))
    if as_json:
        print(json.dumps({"sound": not problems, "problems": problems}))
    else:
        print(*problems or [f"{map_folder}: the map is sound"], sep="\n", file=sys.stderr if problems else sys.stdout)
    if problems:
        raise CovimapError(f"{map_folder}: the map is damaged, with {count(len(problems), 'problem')} found")


@app.command()
def backup(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A new or empty folder.", readable=False)], map_folder: Map
) -> None:
    """Copy a map as it is at one instant. The service may be running, and the copy is a map like any other."""
    from covimap.nodes.query.backup import back_up
    from covimap.protocol.folder import MapFolder

    back_up(MapFolder.open(map_folder), out)
    print(f"backed up {map_folder} to {out}", file=sys.stderr)


@app.command()
def map_database(
    database: Annotated[Path, typer.Argument(metavar="DATABASE", help="It is only read.", readable=False)],
    export: Annotated[Path, typer.Option(metavar="DIR", help="Write a COLMAP model here.")],
    images: Annotated[Path | None, typer.Option(metavar="DIR", help="Its images, for the points' colours.")] = None,
    fixed_cameras: Annotated[bool, typer.Option("--fixed-cameras", help="Hold its intrinsics fixed.")] = False,
    quality: Preset = Quality.DEFAULT,
    launch: LaunchFile = None,
    as_json: Json = False,
) -> None:
    """Run the mapper alone on a COLMAP database's matches."""
    from covimap.launch.schema import read_launch_file
    from covimap.tools.database import command

    settings = read_launch_file(launch, quality)
    command.run(database, export, images, settings, fixed_cameras=fixed_cameras, as_json=as_json)


@app.command()
def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The launch file's cluster.keys.", readable=False)],
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...", help="One for each worker machine.")] = None,
) -> None:
    """Make keys for workers on other machines. The service gets its own if it has none."""
    from covimap.launch.cluster.keys import make_keys

    for path in make_keys(folder, names or []):
        print(f"made and allowed {path}; give it to `covimap worker --key`", file=sys.stderr)
    print(f"the service's keys are in {folder}; name it as cluster.keys in the launch file", file=sys.stderr)


class Work(StrEnum):
    EXTRACTION = "extraction"
    MATCHING = "matching"


@app.command()
def worker(
    work: Annotated[Work, typer.Argument(metavar="(extraction|matching)", help="Which jobs to take.")],
    connect: Annotated[str, typer.Option(metavar="ENDPOINT", help="The service, as in tcp://mapper.example:7420.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="A key from `covimap keys`.", readable=False)],
    cores: Annotated[int, typer.Option(metavar="N", min=0, max=256, help="Jobs to do at once; 0: one per core.")] = 1,
) -> None:
    """Work for a service on another machine, until Ctrl-C."""
    from covimap.launch.cluster.agent import Agent
    from covimap.launch.cluster.keys import read_worker_key
    from covimap.launch.cluster.messages import MAX_WORKERS
    from covimap.launch.cluster.options import Address
    from covimap.launch.processes import usable_cores

    try:
        address = Address.parse(connect)
    except ValueError as error:
        raise UsageError(f"--connect: {error}") from None
    try:
        Agent(work.value, address, read_worker_key(key), cores or min(usable_cores(), MAX_WORKERS)).run()
    except Stopped:
        print("stopped", file=sys.stderr)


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


def _dispatch() -> None:
    """Scripts poll `status`, and typer's parser takes longer to load than that command takes to run."""
    match sys.argv[1:]:
        case ["status", "--map", folder, *flags] | ["status", *flags, "--map", folder] if flags in ([], ["--json"]):
            status(Path(folder), as_json=bool(flags))
        case _:
            app()


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores belong to the service
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    atexit.register(gc.freeze)  # or the interpreter would search them all once more
    logging.basicConfig(format="%(message)s")
    stop_on_signals()
    try:
        _dispatch()
    except CovimapError as error:
        print("covimap:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
    except lmdb.Error as error:
        print(f"covimap: cannot read the map: {error}; `covimap check` says what is damaged", file=sys.stderr)
        sys.exit(1)
    except Stopped:
        print("covimap: interrupted; what was stored is kept, and the same command goes on from there", file=sys.stderr)
        sys.exit(1)
