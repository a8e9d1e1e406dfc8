"""`covimap feed`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covimap.protocol.errors import UsageError
from covimap.tools.cli.arguments import (
    SOURCES,
    Baseline,
    CameraSpec,
    CaptureMode,
    ClockOffset,
    Fps,
    HoldPoses,
    Json,
    MaskFile,
    MaskFolder,
    PosesFile,
    PositionsFile,
    Readout,
    Realtime,
    RefineCamera,
    Rig,
    RigConfig,
    Sequence,
    Topics,
)
from covimap.tools.terminal.signals import Stopped

if TYPE_CHECKING:
    from covimap.protocol.feeding.feeds import Feed
    from covimap.tools.feeding.watching import Watch


def feed(
    sources: Annotated[list[str], typer.Argument(metavar="SOURCE...", help=SOURCES)],
    map_folder: Annotated[
        Path | None, typer.Option("--map", metavar="DIR", help="The map's folder.", readable=False)
    ] = None,
    to: Annotated[
        str | None, typer.Option(metavar="URL", help="Upload to this service, with the token in COVIMAP_TOKEN.")
    ] = None,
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
    realtime: Realtime = False,
    sequence: Sequence = False,
    fps: Fps = 30.0,
    capture: CaptureMode = None,
    wait: Annotated[bool, typer.Option("--wait", help="Return only when they are mapped and refined.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Follow folders, and feed files as they arrive.")] = False,
    accept_licence: Annotated[
        bool, typer.Option("--accept-licence", help="Accept the licence that the service states for uploads.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Add photos and videos to a running service."""
    from covimap.protocol.formats.bags import with_topics
    from covimap.protocol.formats.feed_positions import with_poses, with_positions
    from covimap.protocol.formats.feed_rigs import with_rig
    from covimap.tools.feeding.sessions import make_feed, make_watch

    target = map_folder or to
    if not target or (map_folder and to):
        raise UsageError("name the service with either --map DIR or --to URL")
    if not watch:
        found = make_feed(
            sources,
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
        found = with_rig(with_topics(found, topic, rig), rig, baseline, rig_config)
        if to and any(slot.sensor.rig for slot in found.slots.values()):
            raise UsageError("a rig cannot be uploaded; feed it with --map")
        found = with_positions(found, positions, clock_offset, map_folder)
        _feed(with_poses(found, poses, hold_poses, map_folder), target, wait, as_json, accept_licence)
    elif rig or baseline is not None or rig_config is not None or topic:
        raise UsageError("--watch cannot be combined with a rig or with --topic")
    elif poses is not None or hold_poses:
        raise UsageError("--poses is read once, so it cannot be combined with --watch; feed the folder with it later")
    elif positions is not None or clock_offset is not None:
        raise UsageError(
            "--positions is read once, so it cannot be combined with --watch; feed the folder with it later"
        )
    elif wait or sequence or as_json:
        raise UsageError("--watch goes on until Ctrl-C, so it cannot be combined with --wait, --sequence or --json")
    elif capture is not None:
        raise UsageError("--capture is for a camera device, and --watch for a folder")
    else:
        _feed_watching(
            [
                make_watch(
                    source, camera, realtime, masks=masks, mask=mask, readout=readout, refine_camera=refine_camera
                )
                for source in sources
            ],
            target,
            accept_licence,
        )


def _feed(feed: "Feed", target: Path | str, wait: bool, as_json: bool, accept_licence: bool) -> None:
    from covimap.tools.feeding.sessions import connect, require_an_image, tally
    from covimap.tools.terminal.reports import failure_lines, print_json, say, summary_lines

    if isinstance(target, str) and (feed.realtime or any(s.kind not in ("photo", "file") for s in feed.sources)):
        raise UsageError(
            "--to uploads photos and video files; cameras, URLs, bags, --sequence and --realtime need --map"
        )
    with connect(target, accept_licence=accept_licence) as feeder:
        receipts = feeder.feed([replace(feed, patient=not wait)], to_the_end=wait)
        status = feeder.wait() if wait else None
    say(tally(receipts))
    if status is not None:
        say(*summary_lines(status), *failure_lines(status))
    if as_json:
        files = [{"name": r.name, "id": r.image, "outcome": r.outcome, "cause": r.cause} for r in receipts]
        print_json({"files": files})
    require_an_image(receipts)


def _feed_watching(watches: "list[Watch]", target: Path | str, accept_licence: bool) -> None:
    from covimap.tools.feeding.feeder import Feeder
    from covimap.tools.feeding.sessions import connect, follow
    from covimap.tools.terminal.reports import say

    try:
        with connect(target, patient=True, accept_licence=accept_licence) as feeder:
            if isinstance(feeder, Feeder):
                feeder.feeds.requester.sockets()  # says so now if no service runs
                feeder.feeds.requester.outlasts_full_disk = True
            feeder.say(f"watching {', '.join(str(folder) for folder, _ in watches)}; stop with Ctrl-C")
            follow(feeder, watches)
    except Stopped:
        say("stopped")
