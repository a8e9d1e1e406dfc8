"""What the gateway asks of the other nodes. Each call blocks a thread, and each kind of call has threads of its own."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import HTTPException

from covimap.nodes.gateway.options import GatewayOptions
from covimap.nodes.gateway.receiving import MASKS, RETRY, Received
from covimap.nodes.gateway.videos import Videos
from covimap.protocol.bus import LOCATOR
from covimap.protocol.cameras import NO_HINTS, Camera, CameraHints
from covimap.protocol.feeding.feeds import Feeds
from covimap.protocol.feeding.sources import is_mask_folder
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Localisation, Locate, Mask, Receipt, Reject, Remove, RemoveStream, Submit
from covimap.protocol.positions import GpsTrack, Position
from covimap.protocol.requests import Requester

Result = TypeVar("Result")


class Backend:
    def __init__(self, folder: MapFolder, options: GatewayOptions) -> None:
        self.videos = Videos(folder)
        self._folder, self._options = folder, options
        # A thread that stores or locates holds a whole photo in memory.
        self._storing, self._locating = CapacityLimiter(4), CapacityLimiter(2)
        self._removing, self._waiting = CapacityLimiter(4), CapacityLimiter(32)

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

    async def store(
        self,
        file: Received,
        camera: Camera | None,
        mask_files: Sequence[Received] = (),
        place: Position | GpsTrack | None = None,
        hints: CameraHints = NO_HINTS,
    ) -> Receipt:
        def store(requester: Requester) -> Receipt:
            if any(map(is_mask_folder, file.name.split("/")[:-1])):
                return Receipt(0, file.name, "rejected", cause=f"lies among masks; send those in the field `{MASKS}`")
            if mask := next(filter(self._excess, mask_files), None):
                return requester.ask("ingest", Reject, file.name, f"the mask {mask.name} is {self._excess(mask)}")
            masks = tuple(Mask(mask.name, mask.path.read_bytes()) for mask in mask_files)
            if file.is_video:
                track = place if isinstance(place, GpsTrack) else None
                return self.videos.add(requester, file.path, file.name, camera, masks, track, hints)
            if cause := self._excess(file):
                return requester.ask("ingest", Reject, file.name, cause)
            data = file.path.read_bytes()
            file.path.unlink()  # so that a large request does not need its room twice
            return requester.ask("ingest", Submit, file.name, data, camera, place, masks, hints)

        return await self._ask(self._storing, store)

    async def locate(self, file: Received, camera: Camera | None) -> Localisation:
        if cause := "only a photo can be located" if file.is_video else self._excess(file):
            return Localisation(file.name, "rejected", cause)
        located = await self._ask(
            self._locating, lambda requester: requester.ask(LOCATOR, Locate, file.name, file.path.read_bytes(), camera)
        )
        return located.localisation

    async def remove(self, kind: type[Remove | RemoveStream], number: int) -> None:
        await self._ask(self._removing, lambda requester: requester.ask("ingest", kind, number))

    async def wait(self) -> None:
        """Wait until all that was stored so far is mapped and refined, however long that takes."""

        def wait() -> None:
            feeds = Feeds(self._folder)
            with closing(feeds.requester):
                self.videos.wait(feeds.requester)
                feeds.wait()

        await to_thread.run_sync(wait, limiter=self._waiting)
