"""`covimap run`."""

from pathlib import Path
from typing import Annotated

import typer

from covimap.launch.quality import Quality
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.cli.arguments import (
    SOURCES,
    Baseline,
    CameraSpec,
    CaptureMode,
    ClockOffset,
    DescribedOnly,
    Downscale,
    ExportAlign,
    ExportCrs,
    ExportFormat,
    ExportImages,
    ExportModel,
    Fps,
    Gcp,
    HoldPoses,
    Json,
    LaunchFile,
    Learned,
    Map,
    MaskFile,
    MaskFolder,
    MinImages,
    NoPositionPriors,
    PosesFile,
    PositionsFile,
    Preset,
    Readout,
    Realtime,
    RefineCamera,
    Rig,
    RigConfig,
    Seed,
    Sequence,
    StripMetadata,
    Topics,
    parse_downscale,
)


def run(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help=SOURCES)],
    map_folder: Map,
    out: Annotated[
        Path | None, typer.Option("--export", metavar="DIR", help="Export here at the end, as `export` does.")
    ] = None,
    kind: ExportFormat = Format.COLMAP,
    images: ExportImages = True,
    described_only: DescribedOnly = False,
    align: ExportAlign = Align.NONE,
    crs: ExportCrs = None,
    model: ExportModel = None,
    min_images: MinImages = 1,
    downscale: Downscale = None,
    strip_metadata: StripMetadata = False,
    camera: CameraSpec = None,
    refine_camera: RefineCamera = False,
    readout: Readout = None,
    masks: MaskFolder = None,
    mask: MaskFile = None,
    positions: PositionsFile = None,
    clock_offset: ClockOffset = None,
    poses: PosesFile = None,
    hold_poses: HoldPoses = False,
    rig: Rig = False,
    baseline: Baseline = None,
    rig_config: RigConfig = None,
    topic: Topics = None,
    no_position_priors: NoPositionPriors = False,
    gcp: Gcp = None,
    realtime: Realtime = False,
    sequence: Sequence = False,
    fps: Fps = 30.0,
    capture: CaptureMode = None,
    quality: Preset = Quality.DEFAULT,
    learned: Learned = False,
    launch: LaunchFile = None,
    seed: Seed = 0,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 unless the largest model is good.")] = False,
    as_json: Json = False,
) -> None:
    """Map photos and videos, then stop. An existing map is added to."""
    from covimap.launch.schema import read_launch_file
    from covimap.nodes.stored.exports.export import ExportOptions, check_export
    from covimap.nodes.stored.judgements import refresh
    from covimap.nodes.stored.status.images import read_images
    from covimap.nodes.stored.status.summary import read_status
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.formats.bags import with_topics
    from covimap.protocol.formats.feed_positions import with_poses, with_positions
    from covimap.protocol.formats.feed_rigs import with_rig
    from covimap.tools.feeding.early_export import EarlyExport
    from covimap.tools.feeding.sessions import make_feed, map_images
    from covimap.tools.terminal.control import control_lines
    from covimap.tools.terminal.reports import advice_lines, print_json, say, summary, verdict_lines

    options = ExportOptions(
        kind, images, described_only, align, model, crs, min_images, parse_downscale(downscale), strip_metadata
    )
    if out is None and options != ExportOptions():
        raise UsageError(
            "--format, --no-images, --described-only, --align, --crs, --model, --downscale, --strip-metadata and "
            "--min-images need --export DIR"
        )
    settings = read_launch_file(launch, quality)
    settings = settings.without_position_priors() if no_position_priors else settings
    settings = settings.with_learned() if learned else settings
    feed = make_feed(
        inputs,
        camera,
        realtime,
        sequence,
        fps,
        capture,
        masks=masks,
        mask=mask,
        readout=readout,
        refine_camera=refine_camera,
    )
    feed = with_rig(with_topics(feed, topic, rig), rig, baseline, rig_config)
    feed = with_poses(with_positions(feed, positions, clock_offset, map_folder), poses, hold_poses, map_folder)
    if out is not None:
        check_export(out, options)
    exporter = None if out is None else EarlyExport(out, options)
    map_images(feed, map_folder, settings, seed, gcp, exporter.attempt if exporter else lambda folder: None)
    refresh(folder := MapFolder.open(map_folder))
    status = read_status(folder)
    say(summary(status), *advice_lines(status, read_images(folder)))
    if status.models and status.control:
        say(*control_lines(status.control))
    if status.models and exporter:
        exporter.finish(folder, say)
        say(f"exported to {out}")
    if status.models:
        say(*verdict_lines(status))
    if as_json:
        print_json(status)
    if not status.models:
        remedy = "mend what failed" if status.failures else "add more"
        raise CovimapError(f"{map_folder}: no model could be made; the images are kept, so {remedy} and run again")
    if strict and (verdict := status.quality[0].verdict) != "good":
        raise CovimapError(f"{map_folder}: the largest model is {verdict}, and --strict asks for a good one")
