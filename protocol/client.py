"""The Python client: feed a running service, wait for it, and read its map."""

import io
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np

from covimap.protocol.bus import MAX_FILE_BYTES, REPEAT_S, Caller, endpoint
from covimap.protocol.cameras import Camera, parse_camera
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import (
    PHOTO_LANE,
    AwaitBarrier,
    EndFeed,
    Receipt,
    Refused,
    Reject,
    Request,
    Submit,
    ToClient,
)
from covimap.protocol.snapshot import PosedImage, Reconstruction, read_models
from covimap.protocol.sources import Source, find_sources, safe_name
from covimap.protocol.status import Status, read_status

__all__ = ["Camera", "Client", "CovimapError", "PosedImage", "Receipt", "Reconstruction", "Status"]

_TICK_S = 0.1
_MAX_LAG = 200  # images that files may be fed ahead of the mapper


class Client:
    """A map, by its folder. Feeding and waiting need a running service; reading does not. Use one per thread.

    `on_wait` is called about ten times a second while a call waits; an exception from it ends the call.
    """

    def __init__(self, map_folder: str | os.PathLike[str], *, on_wait: Callable[[], None] | None = None) -> None:
        self._folder = MapFolder.open(map_folder)
        self._on_wait = on_wait or (lambda: None)
        self._callers: dict[str, Caller] = {}
        self._tickets = count(1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._callers:
            self._callers.popitem()[1].close()

    def feed(self, *paths: str | os.PathLike[str], camera: str | None = None) -> list[Receipt]:
        """Feed files and folders. Returns once each file is stored or rejected."""
        return list(self._feed_sources(find_sources(paths), _parsed(camera)))

    def feed_bytes(self, data: bytes, name: str, *, camera: str | None = None) -> Receipt:
        """Feed the contents of an image file."""
        return self._submit(data, name, _parsed(camera))

    def feed_array(self, pixels: np.ndarray, name: str, *, camera: str | None = None) -> Receipt:
        """Feed uint8 pixels, (height, width) grey or (height, width, 3) RGB. They are stored as a PNG."""
        from PIL import Image

        if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)) or not pixels.size:
            raise UsageError(f"{name}: pixels must be uint8 of shape (h, w) or (h, w, 3), not {pixels.dtype} {pixels.shape}")
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "PNG", compress_level=1)
        return self.feed_bytes(file.getvalue(), name, camera=camera)

    def wait(self, timeout_s: float | None = None) -> Status:
        """Return once all that was fed so far is mapped and refined. Raises TimeoutError after `timeout_s`."""
        deadline = None if timeout_s is None else time.monotonic() + timeout_s
        number = self._ask("ingest", EndFeed(next(self._tickets)), deadline).number
        self._ask("mapping", AwaitBarrier(next(self._tickets), PHOTO_LANE, number), deadline)
        return self.status()

    def status(self) -> Status:
        return read_status(self._folder)

    def models(self) -> list[Reconstruction]:
        """Poses and points of every model, largest first."""
        return read_models(self._folder)

    def _feed_sources(self, sources: Iterable[Source], camera: Camera | None) -> Iterator[Receipt]:
        for source in sources:
            self._on_wait()
            while self.status().backlog["mapping"] > _MAX_LAG:
                self._sockets()
                time.sleep(_TICK_S)
                self._on_wait()
            try:
                data = _read(source)
            except CovimapError as error:
                yield self._reject(source.name, str(error))
            else:
                yield self._submit(data, source.name, camera)

    def _submit(self, data: bytes, name: str, camera: Camera | None) -> Receipt:
        if len(data) > MAX_FILE_BYTES:
            return self._reject(name, f"larger than the limit of {MAX_FILE_BYTES >> 20} MB")
        return self._ask("ingest", Submit(next(self._tickets), safe_name(name), data, camera))

    def _reject(self, name: str, cause: str) -> Receipt:
        return self._ask("ingest", Reject(next(self._tickets), safe_name(name), cause))

    def _sockets(self) -> Path:
        sockets = self._folder.sockets()
        if sockets is None:
            raise CovimapError(
                f"{self._folder.path}: no service is running on this map; use `covimap run`, or start `covimap launch`"
            )
        return sockets

    def _ask(self, node: str, request: Request, deadline: float | None = None) -> Any:
        patience_s, repeat_at = REPEAT_S, 0.0
        while deadline is None or time.monotonic() < deadline:
            address = endpoint(self._sockets(), node)
            if address not in self._callers:
                self._callers[address] = Caller(address, ToClient)
            if time.monotonic() > repeat_at:
                self._callers[address].send(request)
                repeat_at, patience_s = time.monotonic() + patience_s, min(1.5 * patience_s, 10.0)
            reply = self._callers[address].receive(_TICK_S)
            if reply is None:
                self._on_wait()
            elif isinstance(reply, Refused) and reply.ticket in (0, request.ticket):
                raise CovimapError(reply.cause)
            elif reply.ticket == request.ticket:
                return reply
        raise TimeoutError(f"{self._folder.path}: the service has not finished yet")


def _parsed(camera: str | None) -> Camera | None:
    return None if camera is None else parse_camera(camera)


def _read(source: Source) -> bytes:
    if source.problem:
        raise CovimapError(source.problem)
    try:
        if not stat.S_ISREG(source.path.stat().st_mode):
            raise CovimapError("not a regular file")
        with source.path.open("rb") as file:
            return file.read(min(source.path.stat().st_size, MAX_FILE_BYTES) + 1)
    except OSError as error:
        raise CovimapError(f"cannot be read: {error.strerror}") from None
