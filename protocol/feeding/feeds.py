"""Hand photos and videos to a running service."""

import os
import secrets
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from covimap.protocol.bus import MAX_FILE_BYTES, SUPERVISOR
from covimap.protocol.cameras import NO_HINTS, Camera, CameraHints
from covimap.protocol.codec import pack, unpack
from covimap.protocol.errors import CovimapError, UsageError, explaining
from covimap.protocol.feeding.capture import Capture
from covimap.protocol.feeding.given_poses import FeedPoses
from covimap.protocol.feeding.masks import load_masks
from covimap.protocol.feeding.sources import Source
from covimap.protocol.feeding.standard_input import relay_standard_input
from covimap.protocol.folder import MapFolder
from covimap.protocol.formats.frame_times import photo_times
from covimap.protocol.messages import (
    AwaitBarrier,
    EndFeed,
    Mask,
    Masking,
    Receipt,
    Reject,
    SetPoses,
    SetPositions,
    Submit,
    Track,
    VideoSource,
    is_paced,
)
from covimap.protocol.names import safe_name
from covimap.protocol.positions import GpsTrack, Position
from covimap.protocol.requests import TICK_S, Requester
from covimap.protocol.rigs import RigSlot
from covimap.protocol.store import reading
from covimap.protocol.tables import read_progress

_MAX_LAG = 400  # images and frames by which files may be ahead of the mapper
_TOO_LARGE = f"larger than the limit of {MAX_FILE_BYTES >> 20} MB for a photo"


@dataclass(frozen=True)
class Placements:
    """The positions that the user gave: by source for a feed's photos and videos, and by id for the map's."""

    photos: dict[Source, Position] = field(default_factory=dict)
    videos: dict[Source, GpsTrack] = field(default_factory=dict)
    images: dict[int, Position] = field(default_factory=dict)
    streams: dict[int, GpsTrack] = field(default_factory=dict)

    def datum_shifts(self) -> list[str]:
        """Return the names of the transformations that brought them to WGS 84."""
        groups = self.photos, self.videos, self.images, self.streams
        return sorted({place.datum_shift for group in groups for place in group.values()} - {""})


@dataclass(frozen=True)
class Feed:
    """Sources, and how to take them. See `VideoSource` for the fields that concern videos.

    `remarks` are lines for the user, on what listing the sources has shown.
    """

    sources: list[Source]
    camera: Camera | None = None
    realtime: bool = False
    fps: float = 30.0
    patient: bool = False
    capture: Capture = field(default_factory=Capture)
    masking: Masking = field(default_factory=Masking)
    remarks: tuple[str, ...] = ()
    placements: Placements = field(default_factory=Placements)
    hints: CameraHints = NO_HINTS
    poses: FeedPoses = field(default_factory=FeedPoses)
    slots: dict[Source, RigSlot] = field(default_factory=dict)
    cameras: dict[Source, Camera] = field(default_factory=dict)  # of a rig's configuration
    sources_are_a_rig: bool = False  # whether or not the user says so

    def __post_init__(self) -> None:
        if self.capture != Capture() and not any(source.kind == "device" for source in self.sources):
            raise UsageError(f"the capture mode {self.capture} is for a camera device, and no source is one")

    def camera_of(self, source: Source) -> tuple[Camera | None, CameraHints]:
        sensor = self.slots[source].sensor if source in self.slots else None
        if (listed := self.poses.cameras.get(source)) is None:
            return self.cameras.get(source, self.camera), CameraHints(self.hints.readout_s, self.hints.refine, sensor)
        return listed, CameraHints(self.hints.readout_s, not self.poses.held, sensor)

    def video_source(self, source: Source) -> VideoSource:
        assert source.kind != "photo"
        location = os.fsencode(source.location if source.kind == "url" else Path(source.location).absolute())
        camera, hints = self.camera_of(source)
        return VideoSource(
            source.kind,
            location,
            safe_name(source.name),
            camera,
            self.realtime,
            self.fps,
            self.patient,
            capture=self.capture,
            masking=self.masking,
            track=pack(track) if (track := self.placements.videos.get(source)) else b"",
            hints=hints,
            topic=source.topic,
        )


def read_photo(source: Source) -> bytes:
    """Return a photo's file. Raise CovimapError with the cause for rejecting it."""
    if source.problem:
        raise CovimapError(source.problem)
    with explaining("cannot be read"), Path(source.location).open("rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > MAX_FILE_BYTES:
            raise CovimapError(_TOO_LARGE)
        return file.read(size + 1)


class Feeds:
    def __init__(self, folder: MapFolder, on_wait: Callable[[], None] = lambda: None) -> None:
        self.requester = Requester(folder, on_wait)
        self._folder = folder
        self._on_wait = on_wait
        self.video_names: dict[Source, str] = {}  # in the map; empty for a video that it did not take

    def feed(self, feeds: Iterable[Feed], *, to_the_end: bool) -> Iterator[Receipt]:
        """Yield receipts for the photos, then for the videos tracked meanwhile.

        A live one is awaited only `to_the_end`.
        """
        feeds, receipts = list(feeds), dict[Source, Receipt]()
        for source, receipt in self._feed_sources(feeds, to_the_end=to_the_end):
            receipts[source] = receipt
            yield receipt
        for feed in (feed for feed in feeds if feed.poses):
            self.requester.ask("ingest", SetPoses, feed.poses.by_image(self._folder, receipts))

    def _feed_sources(self, feeds: list[Feed], *, to_the_end: bool) -> Iterator[tuple[Source, Receipt]]:
        pairs, times = [], photo_times([source for feed in feeds for source in feed.sources])
        for feed in feeds:
            pairs += [(feed, source) for source in feed.sources]
            if feed.placements.images or feed.placements.streams:
                self.requester.ask("ingest", SetPositions, feed.placements.images, feed.placements.streams)
        videos = [(source, *self.start_video(feed, source)) for feed, source in pairs if source.kind != "photo"]
        for feed, source in pairs:
            if source.kind == "photo":
                yield source, self._feed_photo(source, feed, times.get(source))
        for source, token, video in videos:
            until = "ended" if to_the_end or not is_paced(video.kind, realtime=False) else "opened"
            receipt: Receipt = self.requester.ask(SUPERVISOR, Track, token, video, until)
            self.video_names[source] = receipt.name if receipt.stream else ""
            if video.track and receipt.stream:  # a process that was reading the video already has not heard of it
                self.requester.ask("ingest", SetPositions, {}, {receipt.stream: unpack(video.track, GpsTrack)})
            yield source, receipt

    def start_video(self, feed: Feed, source: Source) -> tuple[int, VideoSource]:
        video = feed.video_source(source)
        if source.kind == "pipe":
            video = replace(video, location=os.fsencode(relay_standard_input()))
        token = secrets.randbits(60)
        self.requester.ask(SUPERVISOR, Track, token, video, "queued")
        return token, video

    def _images_done(self, node: str) -> int:
        with reading(self._folder.store(node)) as txn:
            return read_progress(txn).counters.get("images", 0)

    def wait_for_room(self) -> None:
        """Wait while the mapper is far behind what has been stored."""
        self._on_wait()
        while self._images_done("ingest") - self._images_done("mapping") > _MAX_LAG:
            self.requester.require_space()
            time.sleep(TICK_S)
            self._on_wait()

    def _feed_photo(self, source: Source, feed: Feed, time: float | None) -> Receipt:
        self.wait_for_room()
        try:
            data, masks = read_photo(source), load_masks(source.masks)
        except CovimapError as error:
            return self.reject(source.name, str(error))
        (camera, hints), position = feed.camera_of(source), feed.placements.photos.get(source)
        moment = feed.slots[source].moment if source in feed.slots else ""
        return self.submit(
            data, source.name, camera, masks=masks, position=position, hints=hints, moment=moment, time=time
        )

    def submit(
        self,
        data: bytes,
        name: str,
        camera: Camera | None,
        *,
        masks: tuple[Mask, ...] = (),
        position: Position | None = None,
        hints: CameraHints = NO_HINTS,
        moment: str = "",
        time: float | None = None,
    ) -> Receipt:
        if len(data) + sum(len(mask.data) for mask in masks) > MAX_FILE_BYTES:
            return self.reject(name, _TOO_LARGE)
        return self.requester.ask("ingest", Submit, safe_name(name), data, camera, position, masks, hints, moment, time)

    def reject(self, name: str, cause: str) -> Receipt:
        return self.requester.ask("ingest", Reject, safe_name(name), cause)

    def wait(self, timeout_s: float | None = None) -> None:
        """Wait until all is mapped. Streams drain first, so that the refinement at the photos' barrier covers them."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        for streams in (True, False):
            barrier = self.requester.ask("ingest", EndFeed, streams, deadline=deadline)
            self.requester.ask("mapping", AwaitBarrier, barrier.lanes, barrier.number, deadline=deadline)
