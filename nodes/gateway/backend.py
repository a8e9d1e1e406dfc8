"""What the gateway asks of the other nodes. Each call blocks a thread, and each kind of call has threads of its own."""

import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import HTTPException

from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.gateway.receiving import MASKS, RETRY, Received
from covimap.nodes.gateway.records import Outcome
from covimap.nodes.gateway.videos import Videos
from covimap.nodes.video.decoding import stream_key
from covimap.protocol.bus import LOCATOR
from covimap.protocol.cameras import Camera, CameraHints
from covimap.protocol.errors import explaining
from covimap.protocol.feeding.feeds import Feeds
from covimap.protocol.feeding.sources import is_mask_folder
from covimap.protocol.folder import MapFolder, sync_folder
from covimap.protocol.messages import (
    Hold,
    Localisation,
    Locate,
    Mask,
    Receipt,
    Reject,
    Release,
    Request,
    Submit,
    VideoSource,
)
from covimap.protocol.names import digest_key, text_digest
from covimap.protocol.people import NOBODY, Sender, Waiting
from covimap.protocol.positions import GpsTrack, Position
from covimap.protocol.requests import Requester
from covimap.protocol.store import reading
from covimap.protocol.tables import BY_CONTENT, UPLOADS

Result = TypeVar("Result")


def _digest(file: Received) -> str:
    """Return the digest by which a map knows this file."""
    if file.is_video:
        return text_digest(stream_key(VideoSource("file", os.fsencode(file.path), file.name)))
    with file.path.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


class Backend:
    def __init__(self, folder: MapFolder, options: GatewayOptions) -> None:
        self.videos = Videos(folder)
        self._folder, self._options = folder, options
        # A thread that stores or locates holds a whole photo in memory.
        self._storing, self._locating = CapacityLimiter(4), CapacityLimiter(2)
        self._telling, self._waiting, self.decoding = CapacityLimiter(4), CapacityLimiter(32), CapacityLimiter(2)

    async def _ask(self, limiter: CapacityLimiter, call: Callable[[Requester], Result]) -> Result:
        def run() -> Result:
            deadline = time.monotonic() + 2 * self._options.stall_s

            def give_up() -> None:
                if time.monotonic() > deadline:
                    raise HTTPException(503, "the service did not answer in time; it is safe to try again", RETRY)

            with closing(Requester(self._folder, give_up)) as requester:
                return call(requester)

        return await to_thread.run_sync(run, limiter=limiter)

    def _excess(self, file: Received) -> str:
        limit = self._options.max_photo_mb
        return f"larger than the limit of {limit} MB for a photo" if file.size > limit << 20 else ""

    def _any_excess(self, file: Received, masks: Sequence[Received]) -> str:
        if mask := next(filter(self._excess, masks), None):
            return f"the mask {mask.name} is {self._excess(mask)}"
        return "" if file.is_video else self._excess(file)

    async def store(
        self,
        file: Received,
        camera: Camera | None,
        mask_files: Sequence[Received],
        place: Position | GpsTrack | None,
        hints: CameraHints,
        sender: Sender,
    ) -> Receipt:
        """Add a file to the map, or queue it for approval."""

        def store(requester: Requester) -> Receipt:
            if any(map(is_mask_folder, file.name.split("/")[:-1])):
                return Receipt(0, file.name, "rejected", cause=f"lies among masks; send those in the field `{MASKS}`")
            waits = self._options.approval and not sender.admin
            cause = self._any_excess(file, mask_files)
            if cause and waits:  # the map keeps no record of it, since others would see its name
                return Receipt(0, file.name, "rejected", cause=cause)
            if cause:
                return requester.ask("ingest", Reject, file.name, cause)
            item = Waiting(file.name, _digest(file), sender.upload, file.is_video, camera, hints)
            with reading(self._folder.store("ingest")) as txn:
                is_new = not BY_CONTENT.has(txn, *digest_key(item.digest))
                first = UPLOADS.get(txn, *digest_key(item.digest))
            if is_new or sender.admin or (first.contributor if first else NOBODY) == sender.upload.contributor:
                item.masks = [(mask.name, mask.path.read_bytes()) for mask in mask_files]  # which could erase a photo
                item.position, item.track = (None, place) if isinstance(place, GpsTrack) else (place, None)
            if waits and (is_new or item.masks or item.position or item.track):
                sync_folder(file.path)
                return requester.ask("ingest", Hold, item, str(file.path.relative_to(self._folder.scratch)), sender)
            return self._add(requester, item, file.path, sender)

        return await self._ask(self._storing, store)

    def _add(self, requester: Requester, item: Waiting, path: Path, sender: Sender) -> Receipt:
        masks = tuple(Mask(*mask) for mask in item.masks)
        if item.is_video:
            return self.videos.add(requester, path, item.name, item.camera, masks, item.track, item.hints, sender)
        data = path.read_bytes()
        path.unlink()  # so that a large request does not need its room twice
        return requester.ask(
            "ingest", Submit, item.name, data, item.camera, item.position, masks, item.hints, "", None, sender
        )

    async def approve(self, number: int, item: Waiting) -> Receipt:
        """Add a waiting upload, and only then take it off the queue, so that a kill in between loses nothing."""

        def approve(requester: Requester) -> Receipt:
            with tempfile.TemporaryDirectory(dir=self._folder.scratch) as work:
                with explaining(f"{item.name} cannot be read"):
                    path = Path(shutil.copyfile(self._folder.waiting / item.file_name, Path(work, "file")))
                receipt = self._add(requester, item, path, Sender(item.upload, 0, 0, admin=True))
            requester.ask("ingest", Release, number, False, Outcome.of(receipt).id)
            return receipt

        return await self._ask(self._storing, approve)

    async def locate(self, file: Received, camera: Camera | None) -> Localisation:
        if cause := "only a photo can be located" if file.is_video else self._excess(file):
            return Localisation(file.name, "rejected", cause)
        located = await self._ask(
            self._locating, lambda requester: requester.ask(LOCATOR, Locate, file.name, file.path.read_bytes(), camera)
        )
        return located.localisation

    async def tell(self, kind: Callable[..., Request], *fields: object) -> None:
        """Return once ingest has stored a decision."""
        await self._ask(self._telling, lambda requester: requester.ask("ingest", kind, *fields))

    async def wait(self) -> None:
        """Wait until all that was stored so far is mapped and refined, however long that takes."""

        def wait() -> None:
            feeds = Feeds(self._folder)
            with closing(feeds.requester):
                self.videos.wait(feeds.requester)
                feeds.wait()

        await to_thread.run_sync(wait, limiter=self._waiting)
