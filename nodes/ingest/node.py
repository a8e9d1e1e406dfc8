"""The ingest node: store each new image, then acknowledge it."""

import hashlib
from contextlib import suppress
from pathlib import Path

from covimap.nodes.ingest.catalogue import Catalogue
from covimap.nodes.ingest.importing import drop_taken_features, import_photo
from covimap.nodes.ingest.owners import Owners
from covimap.nodes.ingest.placing import Geotagger
from covimap.nodes.ingest.streams import Streams
from covimap.nodes.ingest.suspects import crash_guard
from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.nodes.sfm.decoding.masks import is_same_mask, photo_mask
from covimap.nodes.stored.people import VIDEO, digest_of, set_token
from covimap.protocol import heartbeat, messages
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import PHOTO_LANE, Acknowledged, Receipt, Refused
from covimap.protocol.names import safe_name, text_digest
from covimap.protocol.node import Node
from covimap.protocol.rigs import RigSlot
from covimap.protocol.space import lacks_space
from covimap.protocol.tables import MASKS, OVERLAPS, PHOTOS, PINNED_IMAGE, STREAMS


class IngestNode(Node):
    def __init__(self, folder: MapFolder, sockets: Path) -> None:
        super().__init__("ingest", folder, sockets)
        self._catalogue = Catalogue(self)
        self._geotagger = Geotagger(self)
        self._streams = Streams(self, self._catalogue, self._geotagger)
        self._owners = Owners(self, self._catalogue)
        self._sockets = sockets
        with self.store.read() as txn:
            self._catalogue.discard_orphans(txn)

    def answer(self, request: messages.Request) -> messages.Reply:
        try:
            return self._answer(request)
        except CovimapError as error:
            return Refused(request.ticket, str(error))
        except OSError as error:
            if lacks_space(error):
                raise  # the supervisor tells every client, and starts this node again when there is space
            return Refused(request.ticket, f"{self.folder.path}: cannot store any more: {error.strerror}")

    def _answer(self, request: messages.Request) -> messages.Reply:
        match request:
            case messages.Submit():
                return self._submit(request)
            case messages.Reject() if self._streams.was_removed(request.stream):
                return Receipt(request.ticket, safe_name(request.name), "rejected", cause="was removed")
            case messages.Reject():
                return self._catalogue.reject(request.ticket, safe_name(request.name), request.cause)
            case messages.Import():
                return import_photo(self, self._catalogue, self._owners, request)
            case messages.OpenStream():
                return self._open_stream(request)
            case messages.Hold():
                return self._hold(request)
            case messages.Release():
                self._owners.release(request.number, request.successor, bar=request.bar)
            case messages.SetToken():
                set_token(self.txn, request.name, request.digest)
            case messages.RefusePose():
                self._geotagger.refuse_poses(request.image, request.poses)
            case messages.NoteOverlap():
                OVERLAPS.put(self.txn, *sorted((request.first, request.second), reverse=True), value=True)
            case messages.PinImage(image=None):
                PINNED_IMAGE.delete(self.txn)
            case messages.PinImage(image=int(image)):
                PINNED_IMAGE.put(self.txn, value=image)
            case messages.EndFeed():
                return self._end_feed(request)
            case messages.AddFrames():
                self._streams.add(request)
            case messages.NoteStream():
                self._streams.note(request)
            case messages.SetPositions():
                self._geotagger.move_photos(request.photos)
                for stream, track in request.tracks.items():
                    self._geotagger.set_track(stream, track)
            case messages.SetPoses():
                self._geotagger.set_poses(request.poses)
            case messages.SetControl(control=control):
                self._geotagger.set_control(control)
            case messages.Remove():
                self._remove(request.image, bar=request.bar)
            case messages.RemoveStream():
                if removed := STREAMS.get(self.txn, request.stream):
                    self._owners.forget(digest_of(removed), bar=request.bar)
                self._streams.remove(request.stream)
            case _:
                return super().answer(request)
        return Acknowledged(request.ticket)

    def _submit(self, request: messages.Submit) -> Receipt:
        heartbeat.mark("upload", True)
        catalogue, name, digest = self._catalogue, safe_name(request.name), hashlib.sha256(request.data).hexdigest()
        if (image := catalogue.find(digest)) is not None and image >= 0 and (known := PHOTOS.get(self.txn, image)):
            catalogue.clear_rejection(name)
            if request.position is not None:
                self._geotagger.move_photos({image: request.position})
            if request.masks:
                return self._mask_again(request, image, name)
            return Receipt(request.ticket, known.name, "duplicate", image)
        if cause := self._owners.objection(digest, request.sender):
            return Receipt(request.ticket, name, "rejected", cause=cause)
        try:
            with crash_guard(self._sockets, digest):
                photo = inspect(request.data, catalogue.unused(name), digest, request.camera)
                mask = photo_mask(request.masks, name, request.data)
        except CovimapError as error:
            return catalogue.reject(request.ticket, name, str(error))
        photo.hints, photo.time = request.hints, request.time
        if (sensor := request.hints.sensor) and sensor.rig:
            photo.slot = RigSlot(sensor, request.moment)
        if request.position is not None:
            photo = photo.corrected(request.position)
        image = catalogue.add(photo, request.data, mask)
        self._owners.record(digest, request.sender)
        self.count("images")
        catalogue.clear_rejection(name)
        return Receipt(request.ticket, photo.name, "accepted", image)

    def _open_stream(self, request: messages.OpenStream) -> messages.StreamOpened:
        known = self._catalogue.find(digest := text_digest(request.key))
        if known is None and (cause := self._owners.objection(digest, request.sender)):
            raise CovimapError(cause)
        opened = self._streams.open(request)
        if known is None:
            self._owners.record(digest, request.sender)
        else:
            self._owners.succeed(f"{VIDEO}{-known}", f"{VIDEO}{opened.stream}")
        return opened

    def _hold(self, request: messages.Hold) -> Receipt:
        """Queue an upload. The map keeps no record of one that is rejected, since others would see its name."""
        item, file = request.item, self.folder.scratch / request.file
        if (number := self._owners.waiting_number(item)) is not None:
            return Receipt(request.ticket, item.name, "duplicate", waiting=number)
        try:
            if cause := self._owners.objection(item.digest, request.sender):
                raise CovimapError(cause)
            if not item.is_video:
                with crash_guard(self._sockets, item.digest):
                    inspect(file.read_bytes(), item.name, item.digest, item.camera)
        except CovimapError as error:
            return Receipt(request.ticket, item.name, "rejected", cause=str(error))
        return Receipt(request.ticket, item.name, "accepted", waiting=self._owners.hold(item, file))

    def _mask_again(self, request: messages.Submit, image: int, name: str) -> Receipt:
        """Give a known photo the request's masks. If they are bad, the map keeps the photo as it is."""
        photo = PHOTOS.get(self.txn, image)
        assert photo is not None
        try:
            with crash_guard(self._sockets, photo.digest):
                mask = photo_mask(request.masks, name, request.data)
        except CovimapError as error:
            return Receipt(request.ticket, photo.name, "rejected", cause=f"{error}; the map keeps the photo as it was")
        if is_same_mask(mask, MASKS.get(self.txn, image) or b""):
            return Receipt(request.ticket, photo.name, "duplicate", image)
        self.count("removed")
        self.count("images")
        self._owners.succeed(image, again := self._catalogue.readd(image, photo, mask))
        return Receipt(request.ticket, photo.name, "accepted", again)

    def _end_feed(self, request: messages.EndFeed) -> Acknowledged:
        if not request.streams:  # they have drained by now
            self._streams.delete_retired()
            self._catalogue.forget_removals()
            drop_taken_features(self)
        number = self.count("barriers")
        lanes = [lane for lane in self.progress.heads if lane != PHOTO_LANE] if request.streams else [PHOTO_LANE]
        for lane in lanes:
            self.emit(lane, messages.Barrier(number))
        self.touch()
        return Acknowledged(request.ticket, number, lanes)

    def _remove(self, image: int, *, bar: bool) -> None:
        if image >= 0 and (photo := PHOTOS.get(self.txn, image)):
            self._owners.forget(photo.digest, bar=bar)
            self._catalogue.delete(image, photo)
            self.count("removed")
            if photo.frame is not None:
                self._streams.forget_frame(photo.frame)

    def after_commit(self) -> None:
        heartbeat.mark("upload", False)
        with suppress(BlockingIOError), self.folder.deleting_files():  # else after the backup or the check
            self._catalogue.delete_discarded()


def main(folder: MapFolder, sockets: Path, options: None) -> None:
    IngestNode(folder, sockets).run()
