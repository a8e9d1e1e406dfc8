"""The commands that feed a service."""

import json
import sys
import time
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from covimap.launch.schema import Launch
from covimap.launch.supervisor import Service
from covimap.nodes.gateway.listening import address, listen, settle
from covimap.nodes.query.export import ExportOptions, export
from covimap.nodes.query.images import read_images
from covimap.nodes.query.publishing import check_target
from covimap.protocol.cameras import parse_camera
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeds import Feed
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Receipt
from covimap.protocol.sources import find_sources
from covimap.protocol.status import Status, read_status
from covimap.tools.feeding import Feeder
from covimap.tools.reports import advice_lines, summary
from covimap.tools.signals import Stopped, stop_on_signals
from covimap.tools.watching import Watch, check_watchable, watch

if TYPE_CHECKING:
    from covimap.tools.uploading import Uploader

_IDLE_TICK_S = 0.5


def make_feed(
    locations: list[str], camera: str | None, realtime: bool = False, sequence: bool = False, fps: float = 30
) -> Feed:
    parsed = parse_camera(camera)
    return Feed(find_sources(locations, sequence=sequence), parsed, realtime, fps)


def make_watch(location: str, camera: str | None, realtime: bool) -> Watch:
    feed = Feed([], parse_camera(camera), realtime)
    check_watchable(Path(location))
    return Path(location), feed


def _listed(launch: Launch) -> list[Feed]:
    return [make_feed([s.path], s.camera, s.realtime, s.sequence, s.fps) for s in launch.sources if not s.watch]


def _say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)


def _tally(receipts: list[Receipt]) -> str:
    outcomes = Counter(receipt.outcome for receipt in receipts)
    return ", ".join(f"{outcomes[outcome]} {outcome}" for outcome in ("accepted", "duplicate", "rejected"))


def _require_an_image(receipts: list[Receipt]) -> None:
    if {receipt.outcome for receipt in receipts} == {"rejected"}:
        raise CovimapError("nothing that was fed is a usable photo or video")


def map_images(feed: Feed, map_folder: Path, launch: Launch) -> Status:
    """Start the graph, feed it, wait until it has drained, and stop it. The first Ctrl-C ends live sources only."""
    feeds = [feed, *_listed(launch)]
    with Service(map_folder, launch) as service, Feeder(service.folder, service.check) as feeder:
        try:
            feeder.feed(feeds, to_the_end=True)
        except Stopped:
            if not any(stream.live and not stream.ended for stream in read_status(service.folder).streams):
                raise
            stop_on_signals()
            feeder.display.say("finishing the map; press Ctrl-C again to stop at once")
            service.stop_tracking()
        _require_an_image(feeder.receipts)
        feeder.wait()
    return read_status(service.folder)


def run(feed: Feed, map_folder: Path, out: Path | None, launch: Launch, as_json: bool) -> None:
    if out is not None:
        check_target(out)
    status, folder = map_images(feed, map_folder, launch), MapFolder.open(map_folder)
    _say(summary(status), *advice_lines(status, read_images(folder)))
    if status.models and out is not None:
        export(folder, out, ExportOptions())
        _say(f"exported to {out}")
    if as_json:
        print(json.dumps(msgspec.to_builtins(status)))
    if not status.models:
        raise CovimapError(f"{map_folder}: no model could be made; the images are kept, so add more and run again")


def _follow(feeder: "Feeder | Uploader", watches: list[Watch]) -> None:
    """Until a signal comes."""
    for feeds in watch(watches):
        feeder.tick()
        if feeds:
            feeder.say(_tally(feeder.feed(feeds, to_the_end=False)))
            feeder.receipts.clear()


def launch(settings: Launch, map_folder: Path, host: str | None, port: int | None) -> None:
    feeds = [replace(feed, patient=True) for feed in _listed(settings)]
    watches = [make_watch(s.path, s.camera, s.realtime) for s in settings.sources if s.watch]
    gateway = settle(settings.gateway, host, port) if settings.gateway.enabled else settings.gateway
    settings = msgspec.structs.replace(settings, gateway=gateway)
    try:
        with (
            listen(gateway) if gateway.enabled else nullcontext() as listener,
            Service(map_folder, settings, front=True, listener=listener) as service,
            Feeder(service.folder, service.check) as feeder,
        ):
            feeder.feeds.requester.outlasts_full_disk = True
            where = f" at {address(listener, gateway)}" if listener else ""
            feeder.say(f"serving {map_folder}{where}; add images with `covimap feed`, stop with Ctrl-C")
            feeder.feed(feeds, to_the_end=False)
            if watches:
                _follow(feeder, watches)
            while True:
                feeder.tick()
                time.sleep(_IDLE_TICK_S)
    except Stopped:
        _say("stopped")


def _connect(target: Path | str, *, patient: bool = False) -> "Feeder | Uploader":
    """To a map's folder, or to a URL."""
    if isinstance(target, Path):
        return Feeder(MapFolder.open(target))

    from covimap.tools.uploading import Uploader

    return Uploader(target, patient=patient)


def feed(feed: Feed, target: Path | str, wait: bool, as_json: bool) -> None:
    if isinstance(target, str) and (feed.realtime or any(s.kind not in ("photo", "file") for s in feed.sources)):
        raise UsageError("--to uploads photos and video files; cameras, URLs, --sequence and --realtime need --map")
    with _connect(target) as feeder:
        receipts = feeder.feed([replace(feed, patient=not wait)], to_the_end=wait)
        status = feeder.wait() if wait else None
    _say(_tally(receipts))
    if status is not None:
        _say(summary(status))
    if as_json:
        files = [{"name": r.name, "id": r.image, "outcome": r.outcome, "cause": r.cause} for r in receipts]
        print(json.dumps({"files": files}))
    _require_an_image(receipts)


def feed_watching(watches: list[Watch], target: Path | str) -> None:
    try:
        with _connect(target, patient=True) as feeder:
            if isinstance(feeder, Feeder):
                feeder.feeds.requester.sockets()  # says so now if no service runs
                feeder.feeds.requester.outlasts_full_disk = True
            feeder.say(f"watching {', '.join(str(folder) for folder, _ in watches)}; stop with Ctrl-C")
            _follow(feeder, watches)
    except Stopped:
        _say("stopped")
