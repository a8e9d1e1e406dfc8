"""The steps that `run`, `launch`, `feed` and `demo` share."""

import threading
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from covimap.launch.schema import Launch, SourceOptions
from covimap.launch.supervisor import Service
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.cameras import parse_camera, parse_hints
from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.capture import parse_capture
from covimap.protocol.feeding.feeds import Feed
from covimap.protocol.feeding.masks import find_masked, load_masks, parse_masking
from covimap.protocol.folder import MARKER, MapFolder
from covimap.protocol.formats.bags import with_topics
from covimap.protocol.messages import Masking, Receipt, SetControl, is_paced
from covimap.protocol.status import Status
from covimap.protocol.store import reading
from covimap.protocol.tables import EXTRACTOR
from covimap.tools.feeding.control import ControlFile
from covimap.tools.feeding.feeder import Feeder
from covimap.tools.feeding.merging import check_mergeable, merge_map
from covimap.tools.feeding.watching import Watch, check_watchable, watch
from covimap.tools.terminal.downloads import fetch_weights
from covimap.tools.terminal.reports import say
from covimap.tools.terminal.signals import Stopped, stop_on_signals

if TYPE_CHECKING:
    from covimap.tools.feeding.uploading import Uploader


def make_feed(
    locations: list[str],
    camera: str | None,
    realtime: bool = False,
    sequence: bool = False,
    fps: float = 30,
    capture: str | None = None,
    *,
    masks: str | None = None,
    mask: str | None = None,
    readout: float | None = None,
    refine_camera: bool = False,
) -> Feed:
    parsed, masking = parse_camera(camera), _masking(masks, mask)
    hints = parse_hints(readout, refine_camera, parsed)
    sources, remarks = find_masked(locations, masking, sequence=sequence)
    return Feed(sources, parsed, realtime, fps, False, parse_capture(capture), masking, remarks, hints=hints)


def _masking(folder: str | None, file: str | None) -> Masking:
    """Parse the mask options. An unusable `file` is one error here, and not one for each image."""
    masking = parse_masking(folder, file)
    if file is not None:
        from covimap.nodes.sfm.decoding.masks import check_mask

        check_mask(*load_masks([file]))
    return masking


def make_watch(
    location: str,
    camera: str | None,
    realtime: bool,
    *,
    masks: str | None = None,
    mask: str | None = None,
    readout: float | None = None,
    refine_camera: bool = False,
) -> Watch:
    hints = parse_hints(readout, refine_camera, parsed := parse_camera(camera))
    feed = Feed([], parsed, realtime, masking=_masking(masks, mask), hints=hints)
    check_watchable(Path(location))
    return Path(location), feed


def listed_feeds(launch: Launch) -> list[Feed]:
    sources = (source for source in launch.sources if not source.watch)
    feeds = (make_feed([s.path], s.camera, s.realtime, s.sequence, s.fps, s.capture, **_named(s)) for s in sources)
    return [with_topics(feed, None, rig=False) for feed in feeds]


def listed_watches(launch: Launch) -> list[Watch]:
    return [make_watch(s.path, s.camera, s.realtime, **_named(s)) for s in launch.sources if s.watch]


def _named(source: SourceOptions) -> dict[str, Any]:
    return {name: getattr(source, name) for name in ("masks", "mask", "readout", "refine_camera")}


def tally(receipts: list[Receipt]) -> str:
    outcomes = Counter(receipt.outcome for receipt in receipts)
    return ", ".join(f"{outcomes[outcome]} {outcome}" for outcome in ("accepted", "duplicate", "rejected"))


def require_an_image(receipts: list[Receipt]) -> None:
    if {receipt.outcome for receipt in receipts} == {"rejected"}:
        raise CovimapError("nothing that was fed is a usable photo or video")


def map_images(
    feed: Feed,
    map_folder: Path,
    launch: Launch,
    seed: int = 0,
    gcp: Path | None = None,
    while_judging: Callable[[MapFolder], None] = lambda folder: None,
) -> Status:
    """Start the graph, feed it, wait until it has drained, and stop it. The first Ctrl-C ends live sources only.

    `while_judging` may read the map meanwhile. It is called again if the verdict leads to a change.
    """
    feeds = [feed, *listed_feeds(launch)]
    control = ControlFile(gcp, map_folder, say, feeds) if gcp else None
    fetch_weights(launch)
    paced = any(is_paced(source.kind, realtime=fed.realtime) for fed in feeds for source in fed.sources)
    with (
        Service(map_folder, launch.seeded(seed, repeatable=not paced)) as service,
        Feeder(service.folder, service.check) as feeder,
    ):
        try:
            feeder.feed(feeds, to_the_end=True)
        except Stopped:
            streams = read_status(service.folder, cameras=False).streams
            if not any(stream.live and not stream.ended for stream in streams):
                raise
            stop_on_signals()
            feeder.say("finishing the map; press Ctrl-C again to stop at once")
            service.stop_tracking()
        require_an_image(feeder.receipts)
        if control:
            feeder.feeds.requester.ask("ingest", SetControl, control.control(feeder.feeds.video_names))
        feeder.wait()
        _rematch_and_judge(service, feeder, while_judging)
    return read_status(service.folder)


def _rematch_and_judge(
    service: Service, feeder: Feeder, while_judging: Callable[[MapFolder], None] = lambda folder: None
) -> None:
    for again in (False, True):  # the verdict names the weak links
        if service.rematch(lambda: feeder.tick("re-matching unregistered images and smaller models")):
            feeder.wait()
        elif again:
            return
        (judging := threading.Thread(target=service.judge, daemon=True)).start()
        while_judging(service.folder)
        judging.join()


def merge_maps(other: MapFolder, map_folder: Path, launch: Launch) -> list[Receipt]:
    """Take another map in, through the map's running service or one that is started for this."""
    running = (map_folder / MARKER).exists() and MapFolder.open(map_folder).sockets()
    extractor = launch.extraction.extractor
    if running:
        with reading(MapFolder.open(map_folder).store("extraction")) as txn:
            extractor = EXTRACTOR.get(txn) or extractor
    check_mergeable(other, extractor)
    with ExitStack() as stack:
        service = None if running else stack.enter_context(Service(map_folder, launch.seeded(0, repeatable=True)))
        feeder = stack.enter_context(
            Feeder(service.folder, service.check) if service else Feeder(MapFolder.open(map_folder))
        )
        receipts = list(merge_map(other, feeder.feeds))
        feeder.wait()
        if service:
            _rematch_and_judge(service, feeder)
        feeder.wait()  # at this barrier ingest drops its copies of the features
    return receipts


def follow(feeder: "Feeder | Uploader", watches: list[Watch]) -> None:
    """Feed the files that arrive in watched folders, until a signal comes."""
    for feeds in watch(watches):
        feeder.tick()
        if feeds and (receipts := feeder.feed(feeds, to_the_end=False)):
            feeder.say(tally(receipts))


def connect(target: Path | str, *, patient: bool = False, accept_licence: bool = False) -> "Feeder | Uploader":
    """Return a feeder for a map's folder, or an uploader for a URL."""
    if isinstance(target, Path):
        return Feeder(MapFolder.open(target))

    from covimap.tools.feeding.uploading import Uploader

    return Uploader(target, patient=patient, accept_licence=accept_licence)
