"""`covimap follow`."""

from contextlib import closing, suppress
from typing import Annotated

import typer

from covimap.protocol.errors import CovimapError, UsageError
from covimap.tools.cli.arguments import CameraSpec, CaptureMode, Fps, LaunchFile, Map, Realtime, Topics
from covimap.tools.terminal.signals import Stopped


def follow(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A video, a folder of frames, a bag, a device or a URL.")
    ],
    map_folder: Map,
    camera: CameraSpec = None,
    realtime: Realtime = False,
    fps: Fps = 30.0,
    capture: CaptureMode = None,
    topic: Topics = None,
    launch: LaunchFile = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object for each frame.")] = False,
) -> None:
    """Pose a video or a live stream in a map, and leave the map unchanged."""
    import json

    from covimap.launch.schema import read_launch_file
    from covimap.nodes.following.frames import follow_source
    from covimap.protocol.cameras import parse_camera
    from covimap.protocol.feeding.capture import parse_capture
    from covimap.protocol.feeding.feeds import Feed
    from covimap.protocol.feeding.sources import find_sources
    from covimap.protocol.folder import MapFolder
    from covimap.protocol.formats.bags import with_topics
    from covimap.protocol.plurals import count
    from covimap.tools.terminal.reports import say

    folder, settings = MapFolder.open(map_folder), read_launch_file(launch)
    feed = Feed(
        find_sources([source], sequence=True), parse_camera(camera), realtime, fps, capture=parse_capture(capture)
    )
    found, *others = with_topics(feed, topic, rig=False).sources
    if found.problem:
        raise CovimapError(f"{found.name}: {found.problem}")
    if others or found.kind == "photo":
        raise UsageError(f"{found.name}: follow takes one video or stream; for photos, use `covimap locate`")
    frames, posed, was_lost = 0, 0, None
    followed = follow_source(folder, feed.video_source(found), settings.tracking, settings.locating())
    try:
        with suppress(Stopped), closing(followed):
            for number, picture, pose, _ in (frame for frame in followed if not frame.correction):
                frames, posed = frames + 1, posed + bool(pose)
                if as_json:
                    place = {"model": pose and pose.model, "cam_from_world": pose and pose.cam_from_world.tolist()}
                    print(json.dumps({"index": number, "time": picture.time, **place}), flush=True)
                if was_lost is not (was_lost := pose is None):
                    say(f"{picture.time:.2f} s: " + (f"found in model {pose.model}" if pose else "lost"))
    except CovimapError as error:
        if not frames:
            raise CovimapError(f"{found.name}: {error}") from None
        say(f"{found.name}: {error}")
    say(f"{posed:,} of {count(frames, 'frame')} posed")
    if not posed:
        raise CovimapError(f"{folder.path}: no frame was found in this map")
