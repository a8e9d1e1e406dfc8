"""Read a source, and pose each of its frames in a map."""

import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import cv2

from covimap.nodes.sfm.tracking.options import TrackingOptions
from covimap.nodes.stored.localisation.following import Followed, Follower
from covimap.nodes.stored.localisation.options import LocateOptions
from covimap.nodes.video.decoding import DecodedFrame
from covimap.nodes.video.opening import Trust
from covimap.nodes.video.pacing import Numbered, freshest_frames, paced
from covimap.nodes.video.sources import open_source
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import VideoSource


class FollowedFrame(NamedTuple):
    """`pose` is None while lost. A frame comes again as a `correction` if it was located after it had been tracked."""

    number: int
    picture: DecodedFrame
    pose: Followed | None
    correction: bool


def follow_source(
    folder: MapFolder, source: VideoSource, tracking: TrackingOptions, locating: LocateOptions
) -> Generator[FollowedFrame, None, None]:
    """Raise CovimapError if the source cannot be opened, or at the end if it was damaged."""
    cv2.setNumThreads(1)
    follower = Follower(folder, locating)
    follower.warm_up()
    trust = Trust(tracking.trusted_certificate, tracking.refuse_untrusted)
    with closing(open_source(source, tracking.timeout_s, trust)) as video:
        frames: Numbered = enumerate(paced(video.pictures()) if video.buffered else video.pictures())
        if video.live:
            frames = freshest_frames(frames, tracking.max_delay_s / 2)
        elif source.realtime:
            frames = _when_due(frames)
        try:
            for number, picture in frames:
                captured = picture.captured if video.live or source.realtime else None
                poses = follower.follow(picture.convert(picture.size, True), picture.camera(source.camera), captured)
                yield from (FollowedFrame(number, picture, pose, bool(turn)) for turn, pose in enumerate(poses))
        finally:
            video.stop()
            for _ in frames if video.live else ():  # until its thread has left the source
                pass
    if video.damage:
        raise CovimapError(video.damage)


def _when_due(frames: Numbered) -> Numbered:
    start = None
    for number, picture in frames:
        start = time.time() - picture.time if start is None else start
        time.sleep(max(0.0, start + picture.time - time.time()))
        yield number, replace(picture, captured=start + picture.time)
