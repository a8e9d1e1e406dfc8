"""The Python client: feed a running service, wait for it, and read its map."""

import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import msgspec
import numpy as np

from covimap.nodes.stored.snapshots import read_models
from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.bus import EVENTS, POSES, Caller, endpoint
from covimap.protocol.cameras import Camera, parse_camera, parse_hints
from covimap.protocol.codec import unpack_message
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.feeding.arrays import encode_pixels, encode_png
from covimap.protocol.feeding.capture import parse_capture
from covimap.protocol.feeding.feeds import Feed, Feeds
from covimap.protocol.feeding.masks import find_masked, load_masks, parse_masking
from covimap.protocol.folder import MapFolder
from covimap.protocol.formats.bags import with_topics
from covimap.protocol.formats.feed_positions import with_poses, with_positions
from covimap.protocol.formats.feed_rigs import with_rig
from covimap.protocol.messages import Mask, PoseUpdate, Receipt, StreamEvent
from covimap.protocol.public_messages import Open
from covimap.protocol.pushing import FrameStream
from covimap.protocol.requests import TICK_S
from covimap.protocol.snapshot import ModelSnapshot, PosedImage
from covimap.protocol.status import Status

__all__ = [
    "Camera",
    "Client",
    "CovimapError",
    "FrameStream",
    "PoseUpdate",
    "PosedImage",
    "Receipt",
    "Reconstruction",
    "Status",
]

Reconstruction = ModelSnapshot  # the name that was released

log = logging.getLogger(__name__)

_Item = TypeVar("_Item")
_MaskValue = str | os.PathLike[str] | bytes | np.ndarray | None


def _masks(mask: _MaskValue, name: str) -> tuple[Mask, ...]:
    if isinstance(mask, np.ndarray):
        if mask.ndim != 2 or not mask.size or mask.dtype.kind not in "buif":
            raise UsageError(f"{name}: a mask must be (h, w) of booleans or numbers, not {mask.dtype} {mask.shape}")
        mask = encode_png(mask != 0)
    if isinstance(mask, bytes):
        return (Mask("that was given", mask),)
    return () if mask is None else load_masks([os.fspath(mask)])


def _pose_update(data: bytes) -> PoseUpdate | None:
    return update if isinstance(update := unpack_message(data, PoseUpdate | StreamEvent), PoseUpdate) else None


class Client:
    """A map, by its folder. Feeding and waiting need a running service; reading does not. Use one per thread."""

    def __init__(self, map_folder: str | os.PathLike[str]) -> None:
        self._folder = MapFolder.open(map_folder)
        self._feeds = Feeds(self._folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._feeds.requester.close()

    def feed(
        self,
        *sources: str | os.PathLike[str],
        camera: str | None = None,
        realtime: bool = False,
        sequence: bool = False,
        fps: float = 30.0,
        capture: str | None = None,
        masks: str | os.PathLike[str] | None = None,
        mask: str | os.PathLike[str] | None = None,
        positions: str | os.PathLike[str] | None = None,
        clock_offset: str | None = None,
        readout: float | None = None,
        refine_camera: bool = False,
        poses: str | os.PathLike[str] | None = None,
        hold_poses: bool = False,
        rig: bool = False,
        baseline: float | None = None,
        rig_config: str | os.PathLike[str] | None = None,
        topic: str | Sequence[str] = (),
    ) -> list[Receipt]:
        """Feed photos, videos, folders, URLs and devices. Returns once files are stored and live sources are open.

        `masks` is a folder of masks that are named after the images, and `mask` one file for all of them.
        The other options are as on the command line.
        """
        masking = parse_masking(masks, mask)
        found, remarks = find_masked(sources, masking, sequence=sequence)
        hints = parse_hints(readout, refine_camera, parsed := parse_camera(camera))
        feed = Feed(found, parsed, realtime, fps, True, parse_capture(capture), masking, remarks, hints=hints)
        feed = with_rig(with_topics(feed, [topic] if isinstance(topic, str) else topic, rig), rig, baseline, rig_config)
        feed = with_positions(feed, positions, clock_offset, self._folder.path)
        feed = with_poses(feed, poses, hold_poses, self._folder.path)
        for remark in feed.remarks:
            log.warning("%s", remark)
        return list(self._feeds.feed([feed], to_the_end=False))

    def feed_bytes(self, data: bytes, name: str, *, camera: str | None = None, mask: _MaskValue = None) -> Receipt:
        """Feed the contents of an image file. `mask` is a file's path or contents, or (h, w) with 0 where ignored."""
        return self._feeds.submit(data, name, parse_camera(camera), masks=_masks(mask, name))

    def feed_array(
        self, pixels: np.ndarray, name: str, *, camera: str | None = None, mask: _MaskValue = None
    ) -> Receipt:
        """Feed uint8 pixels, (h, w) grey, (h, w, 3) RGB or (h, w, 4) RGBA. They are stored as a PNG."""
        return self.feed_bytes(encode_pixels(pixels, name), name, camera=camera, mask=mask)

    def wait(self, timeout_s: float | None = None) -> Status:
        """Return once all that was fed so far is mapped and refined. Raises TimeoutError after `timeout_s`."""
        self._feeds.wait(timeout_s)
        return self.status()

    def status(self) -> Status:
        return read_status(self._folder)

    def models(self) -> list[ModelSnapshot]:
        """Return the poses and points of every model, largest first."""
        return read_models(self._folder)

    def subscribe(self, idle_s: float | None = None) -> Iterator[PoseUpdate]:
        """Yield new poses until the service stops, or none has come for `idle_s`. A slow reader misses some."""
        return self._listen(POSES, _pose_update, idle_s)

    def stream(
        self,
        name: str,
        *,
        camera: str | None = None,
        follow: bool = False,
        rig: Sequence[str] = (),
        baseline: float | None = None,
    ) -> FrameStream:
        """Open a live stream to push frames to. With `follow` they are only posed, and the map does not change.

        `rig` names all the streams of its rig in their order, and `baseline` is the metres between the first two.
        """
        parse_camera(camera)
        return FrameStream(self._feeds.requester, Open(name, camera, follow, list(rig), baseline))

    def events(self, idle_s: float | None = None) -> Iterator[dict[str, Any]]:
        """Yield the bus's events `pose`, `lost`, `found` and `corrected`. They end as those of `subscribe` do."""
        return self._listen(EVENTS, msgspec.msgpack.decode, idle_s)

    def _listen(self, name: str, decode: Callable[[bytes], _Item | None], idle_s: float | None) -> Iterator[_Item]:
        socket = Caller(endpoint(self._feeds.requester.sockets(), name), None, subscribe=True).socket

        def items() -> Iterator[_Item]:
            heard = time.monotonic()
            with socket:
                while True:
                    if socket.poll(int(TICK_S * 1000)) and (item := decode(socket.recv())):
                        yield item
                        heard = time.monotonic()
                    elif self._folder.sockets() is None or (idle_s is not None and time.monotonic() - heard > idle_s):
                        return

        return items()
