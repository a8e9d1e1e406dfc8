"""Everything that goes over a socket. `docs/design/protocol.md` shows who sends what."""

from typing import Literal

import msgspec
import numpy as np

from covimap.protocol.cameras import PANORAMA, Camera, CameraHints
from covimap.protocol.control import Control
from covimap.protocol.feeding.capture import Capture
from covimap.protocol.people import WAITING, RefusedPose, Sender, Waiting
from covimap.protocol.poses import GivenPose
from covimap.protocol.positions import GpsTrack, Position
from covimap.protocol.public_messages import Corrected, Found, Lost

PHOTO_LANE = 0  # every other lane has the number of its stream
PHOTO_TURN_S = 1.0  # while streams have work, photos get a turn this often
# Before each frame of a file whose index is a multiple of this, ingest deletes what the mapper has retired. The tracker
# lets the pipeline drain first, so that what every node knows at that frame does not depend on the clock.
TIDY_EVERY_FRAMES = 512


class Message(msgspec.Struct, tag=True):
    pass


# Records of the logs. They name rows of their node's tables, which were committed with them.


class _OfImage(Message, kw_only=True):
    """A record about an image. A `late` one comes from a retried job or re-matching, and is not counted again."""

    late: bool = False


class Stored(_OfImage):
    image: int


class Described(_OfImage):
    image: int


class Retrieved(_OfImage):
    """An image's most similar earlier images, best first."""

    image: int
    neighbours: list[int]
    similarities: list[float]


class Matched(_OfImage):
    """The verified pairs that this image led to. Some may join two older images.

    With `second_try`, they come from re-matching, and the mapper may know a pair already, with fewer matches.
    """

    image: int
    pairs: list[tuple[int, int]]
    second_try: bool = False


class Tracked(Message):
    """A frame that is not described. It skips the workers."""

    index: int


class Deferred(Message):
    """A photo that no worker could describe. The nodes only count it, until it comes again as a `late` record."""

    image: int


class Barrier(Message):
    """The end of a feed. Numbers rise within a lane. At one in the photo lane the map is refined."""

    number: int


class Tombstone(Message):
    image: int


class Repositioned(Message):
    """The positions of these images have changed. Ingest's rows hold the new ones."""

    images: list[int]


ImageRecord = Stored | Described | Retrieved | Matched
Record = ImageRecord | Tracked | Deferred | Barrier | Tombstone | Repositioned


# Between a log and its consumer.


class Pull(Message):
    """Asks, by lane, for the records after `received`, up to `window` past `committed`. Held until there are any."""

    received: dict[int, int]
    committed: dict[int, int]
    window: int


class Records(Message):
    """Entries of lane, sequence number and record."""

    entries: list[tuple[int, int, Record]]


# Between a client and a node. A client repeats a request until it is answered, so each is idempotent.


class Request(Message):
    ticket: int


class Mask(msgspec.Struct, frozen=True):
    """An image file whose black pixels are to be ignored. `name` is for messages."""

    name: str
    data: bytes


class Masking(msgspec.Struct, frozen=True):
    """The paths that the user gave, or empty: a `folder` of masks named after images, and one `file` for all."""

    folder: bytes = b""
    file: bytes = b""


class Submit(Request):
    name: str
    data: bytes
    camera: Camera | None = None
    position: Position | None = None  # wins over the file's own, also if the map holds it already
    masks: tuple[Mask, ...] = ()  # a photo that the map holds with others, or with none, is mapped anew
    hints: CameraHints = CameraHints()
    moment: str = ""  # in a rig
    time: float | None = None
    sender: Sender | None = None


class Reject(Request):
    """A file that the client could not hand over, so that the map still accounts for it.

    If the file is the upload of a `stream` that has been removed, there is nothing to account for.
    """

    name: str
    cause: str
    stream: int = 0


class SetPositions(Request):
    """Gives new positions to photos and streams that the map holds, by their ids."""

    photos: dict[int, Position] = {}
    tracks: dict[int, GpsTrack] = {}


class SetPoses(Request):
    """Gives poses, or local positions, to photos and described frames that the map holds, by their ids."""

    poses: dict[int, GivenPose]


class SetControl(Request):
    """Replaces the map's ground control. Marks have the map's names. The mapper takes it at the next barrier."""

    control: Control | None


class Remove(Request):
    image: int
    bar: bool = False  # its file from coming back


class RemoveStream(Request):
    stream: int
    bar: bool = False


class Hold(Request):
    """Queues an upload for approval. Its file is synced, and has this name below the map's scratch folder."""

    item: Waiting
    file: str
    sender: Sender


class Release(Request):
    """Takes an upload off the queue. If it was approved, the map knows it as its `successor`."""

    number: int
    bar: bool = False
    successor: int | str | None = None


def removal_of(id: int | str, *, bar: bool) -> tuple[type[Remove | RemoveStream | Release], int, bool]:
    """Return the request, and its fields, that removes a photo, a video or a waiting upload by its public id."""
    if isinstance(id, int):
        return Remove, id, bar
    return Release if id.startswith(WAITING) else RemoveStream, int(id.rpartition("-")[2]), bar


class SetToken(Request):
    """Gives a contributor the token with this SHA-256, or with an empty one revokes theirs."""

    name: str
    digest: str


class RefusePose(Request):
    image: int
    poses: list[RefusedPose]


class NoteOverlap(Request):
    first: int
    second: int


class PinImage(Request):
    image: int | None


class Locate(Request):
    """Asks the locator for the pose of a photo, which is not stored."""

    name: str
    data: bytes
    camera: Camera | None = None


class EndFeed(Request):
    """Put a barrier into the photo lane, or into that of every stream."""

    streams: bool = False


class AwaitBarrier(Request):
    lanes: list[int]
    number: int


class JudgeMap(Request):
    """Asks the mapper to judge the map and cache the verdict. It maps nothing meanwhile, so only `run` sends this."""


class VideoSource(msgspec.Struct, frozen=True):
    """A source of frames. `location` is a path, or a URL that may hold a password; `name` never does.

    A live source that fails is tried again for ever if it is `patient`, else for a few seconds.
    """

    kind: Literal["file", "sequence", "url", "device", "bag", "pipe", "pushed"]
    location: bytes
    name: str
    camera: Camera | None = None
    realtime: bool = False
    fps: float = 30.0  # of a sequence
    patient: bool = False
    stream: int = 0  # of an upload, whose stream exists before it is tracked
    capture: Capture = Capture()  # of a device
    masking: Masking = Masking()
    track: bytes = b""  # the packed `GpsTrack` that the user gave
    hints: CameraHints = CameraHints()
    topic: str = ""  # of a bag
    follow: bool = False  # it is only posed in the map


class PushedFrame(msgspec.Struct):
    """From the bus to a stream's process, with an `image` file or with `pixels`. None ends the stream."""

    time: float
    captured: float
    width: int
    height: int
    image: bytes
    pixels: bytes


def is_paced(kind: str, *, realtime: bool) -> bool:
    """Return whether a source of this kind delivers at its own pace, so that it cannot wait for the mapper."""
    return realtime or kind in ("url", "device", "pushed")


class Track(Request):
    """Asks the supervisor for a tracking process, once per `token`. It answers when the source has come `until`."""

    token: int
    source: VideoSource
    until: Literal["queued", "opened", "ended"]


class EndStream(Request):
    """Asks the supervisor to end the process that reads this stream. It answers once there is none."""

    stream: int


class OpenStream(Request):
    """Opens a stream, or resumes the one with this `key`.

    A request that names its `stream` is refused once that has been removed, and never opens a new one.
    `masks` are for all frames, and `frame_masks` is a digest of those that single ones have.
    `length` is about how many frames it will have, or 0 if that is not known.
    """

    key: str
    name: str
    width: int
    height: int
    live: bool
    camera: Camera | None = None
    stream: int = 0
    masks: tuple[Mask, ...] = ()
    frame_masks: str = ""
    length: int = 0
    hints: CameraHints = CameraHints()
    sender: Sender | None = None


class Frame(msgspec.Struct):
    """A frame's tracked points: rising track ids (n,) int32 and positions (n, 2) float32, good to `noise` pixels.

    `time` is in seconds of the stream. `captured` is when the frame was read or due, in seconds since 1970.
    A described frame may have `attached` (m, 2) float32: the pixels of camera-fixed features, which have no track.
    """

    index: int
    time: float
    captured: float
    tracks: np.ndarray
    xy: np.ndarray
    noise: float
    attached: np.ndarray | None = None


class AddFrames(Request):
    """Adds frames to a stream, with a JPEG in `pictures` for each to describe. Others below `shed_to` were shed.

    `masks` holds the masks of the frames to describe, packed as the map stores them.
    """

    stream: int
    frames: list[Frame]
    pictures: dict[int, bytes] = {}
    shed_to: int = 0
    masks: dict[int, bytes] = {}
    features: "dict[int, Features]" = {}  # of the frames to describe that come from another map


class NoteStream(Request):
    stream: int
    ended: bool
    warning: str = ""


class Reply(Message):
    ticket: int


Outcome = Literal["accepted", "duplicate", "rejected"]


class Receipt(Reply):
    """What became of a file. `accepted` and `duplicate` both mean that it is on disk."""

    name: str
    outcome: Outcome
    image: int | None = None
    cause: str = ""  # of a rejection, or a warning about a video
    stream: int | None = None
    waiting: int | None = None  # its number in the queue for approval


class Acknowledged(Reply):
    number: int = 0
    lanes: list[int] = []


class StreamOpened(Reply):
    """Where a stream resumes. `ended` says that its file was read to the end. A `live` stream stays live."""

    stream: int
    name: str
    width: int
    height: int
    next_index: int
    next_track: int
    next_time: float
    ended: bool
    live: bool = False
    warning: str = ""
    mask: bytes = b""  # of all its frames, as stored


class Localisation(msgspec.Struct):
    """Where a photo was taken, in the frame of an unaligned export's `model` and the pixels of the upright photo.

    `cam_from_world` is 3 rows of 4 numbers. `cause` says why a photo is not `found`; one is `rejected` if unreadable.
    The fields from `latitude` on are there if the model has a place on Earth. `enu_m` counts from that place's origin.
    """

    name: str
    outcome: Literal["found", "not found", "rejected"]
    cause: str = ""
    inliers: int = 0
    model: int | None = None
    cam_from_world: list[list[float]] | None = None
    centre: list[float] | None = None
    camera: Camera | None = None
    latitude: float | None = None
    longitude: float | None = None
    height_m: float | None = None
    heading_deg: float | None = None
    enu_m: list[float] | None = None


class Located(Reply):
    localisation: Localisation


class Refused(Reply):
    cause: str


class PoseUpdate(Message):
    """Published when a frame or photo first gets a pose, `cam_from_world` (3, 4), in its model's frame of the moment.

    `stream`, `index`, `time` and `captured` are None for a photo. `posed` is in seconds since 1970, like `captured`.
    Poses with the same `model` share a frame; the number is not that of an export.
    """

    name: str
    stream: str | None
    index: int | None
    time: float | None
    captured: float | None
    posed: float
    model: int
    cam_from_world: np.ndarray


class StreamEvent(Message):
    """Published in order with the poses."""

    event: Lost | Found | Corrected


# Between a pool and its workers.


class ExtractionTask(Message):
    data: bytes
    options: msgspec.Raw
    mask: bytes = b""  # as stored


class Keypoints(msgspec.Struct):
    """Positions (n, 2) float32 in the upright original's pixels, strongest first, with their noise and colours.

    `noise` (n,) float32 is each position's relative uncertainty, 1 for a fine feature of an unreduced image. `colours`
    is (n, 3) uint8 RGB. `failure` is only in older maps, which stored a failed job as no features.
    """

    xy: np.ndarray
    noise: np.ndarray
    colours: np.ndarray
    failure: str = ""


class Features(Message):
    """An image's local features. `descriptors` is (n, d) uint8 or float16, for Euclidean or learned matching."""

    keypoints: Keypoints
    descriptors: np.ndarray


class Imported(msgspec.Struct):
    """An image of another map: its packed `tables.Photo`, its file, its stored mask, and its features if it has any."""

    photo: bytes
    data: bytes
    mask: bytes
    features: Features | None


class Import(Request):
    item: Imported


class Lens(msgspec.Struct, frozen=True):
    """The known intrinsics of an upright picture: its size, and its `camera` or else perhaps its `model`."""

    width: int = 0
    height: int = 0
    camera: Camera | None = None
    model: str = ""

    @classmethod
    def of(cls, width: int, height: int, camera: Camera | None) -> "Lens":
        """Return the lens of an image of this size. `camera` may name a model without parameters."""
        if camera is None or camera.params:
            return cls(width, height, camera)
        return cls(width, height, Camera(PANORAMA, (width, height)) if camera.model == PANORAMA else None, camera.model)


UNKNOWN_LENSES = Lens(), Lens()


class MatchingTask(Message):
    first: Features
    second: Features
    options: msgspec.Raw
    lenses: tuple[Lens, Lens] = UNKNOWN_LENSES
    extractor: str = "sift"


class Pair(Message):
    """Verified matches (n, 2) uint16 as rows of the first and the second image's features. Empty if they do not match.

    `motion` is the 90th percentile of the matches' displacements, as a share of the first image's extent.
    Of a very wide image, only the extent that a pinhole camera could show counts.
    """

    matches: np.ndarray
    motion: float


NO_PAIR = Pair(np.zeros((0, 2), np.uint16), 0.0)


class Failure(Message):
    """A job could not be done, which need not be its images' fault. If `crashed`, the worker is ending."""

    cause: str
    crashed: bool = False


Task = ExtractionTask | MatchingTask
Result = Features | Pair | Failure


class Job(Message):
    job: int
    task: Task


class Ready(Message):
    """A worker is idle, and hands in its last job if it has one. `life` changes when the worker restarts."""

    worker: str
    life: int
    job: int | None = None
    result: Result | None = None
    seconds: float = 0.0


class Presence(Message):
    """The relay reports a remote worker alive for this long. After that its job is reassigned, not failed."""

    worker: str
    for_s: float


# From re-matching to matching. Each is answered with the number 1, or with 0 if new input has priority.

FeatureKind = Literal["first", "faint", "learned"]


class AddTry(Request):
    """The result of re-matching a pair: corresponding keypoints, row by row. See `tables.RematchedPair`."""

    seeker: int
    other: int
    sought: bool
    kind: FeatureKind
    own: Keypoints
    others: Keypoints


class AddVector(Request):
    """An image's learned global descriptor, (d,) float16."""

    image: int
    vector: np.ndarray


ToNode = (
    Pull
    | AddTry
    | AddVector
    | SetPositions
    | SetPoses
    | Import
    | SetControl
    | Submit
    | Reject
    | Remove
    | RemoveStream
    | Hold
    | Release
    | SetToken
    | RefusePose
    | NoteOverlap
    | PinImage
    | EndFeed
    | AwaitBarrier
    | JudgeMap
    | OpenStream
    | AddFrames
    | NoteStream
)
ToClient = Receipt | Acknowledged | StreamOpened | Located | Refused
