"""Uploaded videos, which wait in the map's folder until a tracking process has read them. Ingest then deletes them."""

import os
import secrets
import threading
from contextlib import closing
from pathlib import Path

from covimap.nodes.video.decoding import DecodedFrame, stream_key
from covimap.nodes.video.sources import open_source
from covimap.protocol.bus import SUPERVISOR
from covimap.protocol.cameras import NO_HINTS, Camera, CameraHints
from covimap.protocol.errors import CovimapError, DiskFullError
from covimap.protocol.folder import MapFolder, sync_folder
from covimap.protocol.messages import Mask, OpenStream, Receipt, Reject, SetPositions, StreamOpened, Track, VideoSource
from covimap.protocol.names import digest_key, text_digest
from covimap.protocol.people import Sender
from covimap.protocol.positions import GpsTrack
from covimap.protocol.requests import Requester
from covimap.protocol.store import reading
from covimap.protocol.tables import BY_CONTENT, STREAMS

_PROBE_TIMEOUT_S = 10.0


class Videos:
    def __init__(self, folder: MapFolder) -> None:
        self._folder = folder
        self._lock = threading.Lock()  # so that of two copies that arrive at once, one is the duplicate
        self._tracked: dict[int, tuple[int, VideoSource]] = {}  # token and source, by stream
        folder.uploads.mkdir(exist_ok=True)
        sync_folder(folder.path)

    def waiting(self) -> list[int]:
        return sorted(int(path.name) for path in self._folder.uploads.iterdir() if path.name.isdecimal())

    def resume(self, requester: Requester) -> None:
        for number in self.waiting():
            with reading(self._folder.store("ingest")) as txn:
                stream = STREAMS.get(txn, number)
            if stream is not None and not stream.ended:
                self._track(requester, number, stream.name, stream.camera)

    def add(
        self,
        requester: Requester,
        path: Path,
        name: str,
        camera: Camera | None,
        masks: tuple[Mask, ...] = (),
        track: GpsTrack | None = None,
        hints: CameraHints = NO_HINTS,
        sender: Sender | None = None,
    ) -> Receipt:
        """Move an uploaded video into the map and queue it. Unless it is rejected, it is then on disk."""
        source = VideoSource("file", os.fsencode(path), name, camera)
        try:
            key, first = stream_key(source), _first_frame(source)
            size, camera = first.size, first.camera(camera)
            with path.open("rb") as file:
                os.fsync(file.fileno())
            with self._lock:
                with reading(self._folder.store("ingest")) as txn:
                    known = BY_CONTENT.get(txn, *digest_key(text_digest(key)))
                contents = camera, 0, masks, "", 0, hints, sender
                stream: StreamOpened = requester.ask("ingest", OpenStream, key, name, *size, False, *contents)
                if track is not None:
                    requester.ask("ingest", SetPositions, {}, {stream.stream: track})
                if not stream.ended:
                    path.replace(self._path(stream.stream))
                    sync_folder(self._folder.uploads)
                    self._track(requester, stream.stream, stream.name, camera)
        except DiskFullError:
            raise
        except CovimapError as error:
            return requester.ask("ingest", Reject, name, str(error))
        return Receipt(0, stream.name, "duplicate" if known == -stream.stream else "accepted", stream=stream.stream)

    def wait(self, requester: Requester) -> None:
        """Wait until the videos that are queued now have been read."""
        for number in self.waiting():
            if tracked := self._tracked.get(number):
                requester.ask(SUPERVISOR, Track, *tracked, "ended")

    def _path(self, stream: int) -> Path:
        return self._folder.uploads / str(stream)

    def _track(self, requester: Requester, stream: int, name: str, camera: Camera | None) -> None:
        """Ask for a tracking process. The supervisor starts no second one for a file that is being read."""
        source = VideoSource("file", os.fsencode(self._path(stream)), name, camera, stream=stream)
        self._tracked[stream] = secrets.randbits(60), source
        requester.ask(SUPERVISOR, Track, *self._tracked[stream], "queued")


def _first_frame(source: VideoSource) -> DecodedFrame:
    with closing(open_source(source, _PROBE_TIMEOUT_S)) as video:
        if (first := next(video.pictures(), None)) is None:
            raise CovimapError(video.damage or "holds no frame that can be decoded")
        return first
