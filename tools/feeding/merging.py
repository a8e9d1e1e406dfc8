"""Hand another map's photos and videos to a service, with the features that they have."""

from collections.abc import Iterator

from covimap.nodes.stored.reader import StoredMap, read_features
from covimap.protocol import messages, tables
from covimap.protocol.codec import pack
from covimap.protocol.errors import CovimapError, explaining
from covimap.protocol.feeding.feeds import Feeds
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Mask, Receipt
from covimap.protocol.store import reading

_FRAMES_AT_ONCE = 64


def check_mergeable(other: MapFolder, extractor: str) -> None:
    """Raise CovimapError unless a map of this extractor can take in the other whole."""
    with StoredMap.open(other) as stored:
        if (theirs := tables.EXTRACTOR.get(stored.txn("extraction"))) not in (None, extractor):
            raise CovimapError(f"{other.path}: its features are {theirs!r}, which do not match those of {extractor!r}")
        for photo in stored.photos.values():
            if not other.original(photo.digest).is_file():
                raise CovimapError(f"{other.path}: its stored copy of {photo.name} is missing; see `covimap check`")


def merge_map(other: MapFolder, feeds: Feeds) -> Iterator[Receipt]:
    """Yield a receipt for each photo and video. What the service has is a duplicate, so this can be repeated."""
    with reading(other.store("ingest")) as txn:
        photos, streams = tables.PHOTOS.by_id(txn), tables.STREAMS.by_id(txn)
    described = {(photo.frame.stream, photo.frame.index): image for image, photo in photos.items() if photo.frame}
    for image, photo in photos.items():
        if photo.frame is None:
            feeds.wait_for_room()
            yield feeds.requester.ask("ingest", messages.Import, _imported(other, image, photo))
    for number, stream in streams.items():
        yield _merge_stream(other, number, stream, {i: im for (s, i), im in described.items() if s == number}, feeds)


def _imported(other: MapFolder, image: int, photo: tables.Photo) -> messages.Imported:
    with reading(other.store("ingest")) as ingest, reading(other.store("extraction")) as extraction:
        mask, features = tables.MASKS.get(ingest, image) or b"", read_features(extraction, image)
        with explaining(f"{other.path}: cannot read its stored copy of {photo.name}"):
            return messages.Imported(pack(photo), other.original(photo.digest).read_bytes(), mask, features)


def _merge_stream(
    other: MapFolder, number: int, stream: tables.Stream, described: dict[int, int], feeds: Feeds
) -> Receipt:
    ask = feeds.requester.ask
    with reading(other.store("ingest")) as txn:
        masks, track = tables.STREAM_MASKS.get(txn, number) or tables.StreamMasks(), tables.GPS_TRACKS.get(txn, number)
    # A live stream is known by its address, under which this map may have another recording.
    key = f"{stream.key} merged {stream.next_index} {stream.next_time}" if stream.live else stream.key
    identity = key, stream.name, stream.width, stream.height, False, stream.camera, 0
    whole = (Mask("of the other map", masks.whole),) if masks.whole else ()
    opened = ask("ingest", messages.OpenStream, *identity, whole, masks.frames, stream.next_index, stream.hints)
    if track is not None:
        ask("ingest", messages.SetPositions, {}, {opened.stream: track})
    for start in range(opened.next_index, stream.next_index, _FRAMES_AT_ONCE):
        feeds.wait_for_room()
        with reading(other.store("ingest")) as txn:
            indices = range(start, min(start + _FRAMES_AT_ONCE, stream.next_index))
            frames = [frame for index in indices if (frame := tables.FRAMES.get(txn, number, index))]
            photos = {i: photo for i in indices if i in described and (photo := tables.PHOTOS.get(txn, described[i]))}
        found = {index: _imported(other, described[index], photo) for index, photo in photos.items()}
        pictures, frame_masks = ({i: getattr(item, name) for i, item in found.items()} for name in ("data", "mask"))
        features = {index: item.features for index, item in found.items() if item.features}
        ask("ingest", messages.AddFrames, opened.stream, frames, pictures, indices.stop, frame_masks, features)
    ask("ingest", messages.NoteStream, opened.stream, stream.ended or stream.live, stream.warning)
    outcome: messages.Outcome = "accepted" if opened.next_index < stream.next_index else "duplicate"
    return Receipt(0, opened.name, outcome, stream=opened.stream)
