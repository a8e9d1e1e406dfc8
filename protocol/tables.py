"""Every table of a map, and its rows. A change here is a change of the stored format."""

from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from covimap.protocol.cameras import Camera, CameraHints, turn_size
from covimap.protocol.control import Control, ControlReport
from covimap.protocol.messages import FeatureKind, Features, Frame, Keypoints, Lens, Pair, Record
from covimap.protocol.people import Contributor, RefusedPose, Upload, Waiting
from covimap.protocol.poses import GivenPose
from covimap.protocol.positions import Datum, GpsTrack, Position, PositionSource
from covimap.protocol.rigs import RigSlot
from covimap.protocol.store import Table, Transaction
from covimap.protocol.world import Georeference

TRACK_IDS = 2**31  # a stream's track ids wrap round here
PIPELINE = ("ingest", "extraction", "retrieval", "matching", "mapping")

# Every node.

LOG: Table[Record] = Table("log", Record)  # by lane and sequence number


class Progress(msgspec.Struct):
    """A node's progress. By lane: the last record of its log, the last one consumed, and the last barrier passed."""

    heads: dict[int, int] = {}
    cursors: dict[int, int] = {}
    barriers: dict[int, int] = {}
    counters: dict[str, int] = {}
    busy_seconds: float = 0.0


PROGRESS: Table[Progress] = Table("progress", Progress)  # one row


def read_progress(txn: Transaction) -> Progress:
    """Return a node's progress, which is empty if it has never committed."""
    return PROGRESS.get(txn) or Progress()


# The nodes with a pool of workers.


class FailedJob(msgspec.Struct):
    """A job that is tried again at each start of its node, until it is done."""

    lane: int
    cause: str


OF_A_REMOVED_IMAGE = "an image was removed"  # the cause of a job that only waits for the tombstone to delete it
FAILED_JOBS: Table[FailedJob] = Table("failed_jobs", FailedJob)  # by image in extraction, by pair in matching

# Ingest.


class FramePlace(msgspec.Struct, frozen=True):
    """Where a described frame lies in its stream. `previous` is the index of the one before it, or -1."""

    stream: int
    index: int
    previous: int


class Fix(msgspec.Struct, frozen=True):
    """The fields of a `Position` after its coordinates."""

    horizontal_m: float | None = None
    vertical_m: float | None = None
    source: PositionSource = "exif"
    datum: Datum = ""
    gimbal: tuple[float, float, float] | None = None
    datum_shift: str = ""


class Photo(msgspec.Struct):
    """An accepted image. Its size and `focal_px` are those of the upright picture.

    `turns` clockwise quarter turns bring the upright picture into its sensor's frame, where images of one `device`
    and size share intrinsics. An empty `device` is an unknown one. `camera`, in the sensor's frame, is held fixed.
    `gps` is latitude and longitude in degrees, and altitude in metres. A `plain` file is an upright JPEG or PNG.
    """

    name: str
    digest: str
    width: int
    height: int
    turns: int = 0
    plain: bool = True
    device: str = ""
    focal_px: float | None = None
    camera: Camera | None = None
    gps: tuple[float, float, float | None] | None = None
    frame: FramePlace | None = None
    cropped: bool = False  # to another shape than EXIF records
    lens_model: str = ""  # the COLMAP model to calibrate in, if the user or a panorama's tags name one
    maker: Camera | None = None  # the calibration that the file brings, in the sensor's frame: a prior
    fix: Fix = Fix()  # what else is known of `gps`
    taken: float | None = None  # a photo's time in seconds, by its camera's clock
    other_focals_px: tuple[float, ...] = ()  # less likely readings of the tags that gave `focal_px`
    hints: CameraHints = CameraHints()
    pose: GivenPose | None = None
    slot: RigSlot | None = None
    time: float | None = None  # in seconds, if a photo's folder tells it
    refused: tuple[RefusedPose, ...] = ()

    def focal_readings_px(self) -> tuple[float, ...]:
        """Return each focal length that the file's tags may mean, the likeliest first."""
        return (self.focal_px, *self.other_focals_px) if self.focal_px else ()

    def position(self) -> Position | None:
        """Return the image's position, if any. A described frame's is interpolated in its stream's GPS track."""
        return None if self.gps is None else Position(*self.gps, *msgspec.structs.astuple(self.fix))

    def at(self, position: Position | None) -> "Photo":
        if position is None:
            return replace(self, gps=None, fix=Fix())
        return replace(self, gps=position.coordinates, fix=Fix(*msgspec.structs.astuple(position)[3:]))

    def corrected(self, position: Position) -> "Photo":
        """Return the photo at a corrected position. It keeps its gimbal angles unless the position has its own."""
        return self.at(replace(position, gimbal=position.gimbal or self.fix.gimbal))

    def lens(self) -> Lens:
        if known := self.camera or self.maker:
            known = known.turned(*turn_size(self.width, self.height, self.turns), -self.turns)
        elif self.lens_model:
            known = Camera(self.lens_model, ())
        return Lens.of(self.width, self.height, known)


class Stream(msgspec.Struct):
    """A video or a live source. Indices below `next_index` that are not among its `frames` were shed.

    A `camera` without parameters becomes its frames' `lens_model`.
    """

    name: str
    key: str
    width: int
    height: int
    live: bool
    camera: Camera | None = None
    frames: int = 0
    next_index: int = 0
    next_track: int = 0
    next_time: float = 0.0
    last_described: int = -1
    ended: bool = False
    warning: str = ""
    length: int = 0  # the frames that its file declares
    hints: CameraHints = CameraHints()


class StreamMasks(msgspec.Struct):
    """The mask of the `whole` stream, like a row of MASKS or empty, and a digest of those of single `frames`."""

    whole: bytes = b""
    frames: str = ""


class Rejection(msgspec.Struct):
    name: str
    cause: str


PHOTOS: Table[Photo] = Table("photos", Photo)  # by image
BY_CONTENT: Table[int] = Table("by_content", int)  # image or minus stream, by the SHA-256 of the file or the key
STREAMS: Table[Stream] = Table("streams", Stream)  # by stream, from 1
FRAMES: Table[Frame] = Table("frames", Frame)  # by stream and index
GPS_TRACKS: Table[GpsTrack] = Table("gps_tracks", GpsTrack)  # by stream
CONTROL: Table[Control] = Table("control", Control)  # one row; the mapper has a copy of what it works with
# The digest of the first photo or stream to give a name up since CONTROL was set: marks with that name are its own.
MARK_OWNERS: Table[str] = Table("mark_owners", str)  # keyed like BY_NAME; empty for a stream that cannot come back
REMOVALS: Table[int] = Table("removals", int)  # keyed like BY_NAME: the barrier that completes that name's removal
MASKS: Table[bytes] = Table("masks", bytes)  # by image: a 1-bit PNG of the upright picture, at any scale; white is used
IMPORTED_FEATURES: Table[Features] = Table("imported", Features)  # by image of another map, until extraction has them
STREAM_MASKS: Table[StreamMasks] = Table("stream_masks", StreamMasks)  # by stream
BY_NAME: Table[int] = Table("by_name", int)  # image or minus stream, by the SHA-256 of its case-folded name
FOLDERS: Table[bool] = Table("folders", bool)  # the folders that names have had, keyed like BY_NAME
REJECTIONS: Table[Rejection] = Table("rejections", Rejection)  # by the SHA-256 of the name
CONTRIBUTORS: Table[Contributor] = Table("contributors", Contributor)  # by number, from 1
BY_TOKEN: Table[int] = Table("by_token", int)  # the contributor, by the SHA-256 of a valid token
UPLOADS: Table[Upload] = Table("uploads", Upload)  # keyed like BY_CONTENT: the first upload of a file in the map
SENT: Table[int] = Table("sent", int)  # its size, by contributor and that key: an index of UPLOADS
QUEUE: Table[Waiting] = Table("queue", Waiting)  # by a random number: the uploads that await approval
HELD: Table[int] = Table("held", int)  # their sizes, keyed like SENT and then by that number
BARRED: Table[bool] = Table("barred", bool)  # keyed like BY_CONTENT
SUCCESSORS: Table[int | str] = Table("successors", int | str)  # a file's later id, by the SHA-256 of an earlier one
OVERLAPS: Table[bool] = Table("overlaps", bool)  # by larger and smaller image: pairs that the admin says overlap
PINNED_IMAGE: Table[int] = Table("pinned_image", int)  # one row: its model is the pages' main one

# Extraction, by image.


class Withheld(msgspec.Struct):
    """The camera-fixed and static-background features that an image's keypoints leave out.

    Those with `credit` (n,) uint8 were found to be camera-fixed. The others lie next to them, or in the background.
    """

    xy: np.ndarray
    descriptors: np.ndarray
    credit: np.ndarray


KEYPOINTS: Table[Keypoints] = Table("keypoints", Keypoints)
DESCRIPTORS: Table[np.ndarray] = Table("descriptors", np.ndarray)
REFERENCE_IMAGES: Table[list[int]] = Table("witnesses", list[int])  # by camera: what a new image is compared with
WITHHELD: Table[Withheld] = Table("withheld", Withheld)  # of those images only
CAMERA_FIXED: Table[np.ndarray] = Table("attached", np.ndarray)  # (n, 2): the pixels of withheld features, if any
EXTRACTOR: Table[str] = Table("extractor", str)  # one row: descriptors of two extractors cannot be matched

# Retrieval.


class VocabularyTree(msgspec.Struct):
    """A whitening of local descriptors to k numbers, and the centres of `branches` (b, k) and `leaves` (b, b, k)."""

    mean: np.ndarray
    projection: np.ndarray
    branches: np.ndarray
    leaves: np.ndarray


class Signature(msgspec.Struct, array_like=True):
    """An image's visual `words` (n,) uint16, and for each the signs of its summed residuals as `bits` (n,) int64."""

    words: np.ndarray
    bits: np.ndarray


class Codebook(msgspec.Struct):
    """What the global descriptor named `describer` learned when the map had `images` images.

    `reranks` says that a `tree` for re-ranking was learned with it, or that the images had too few features for one.
    """

    describer: str
    images: int
    words: np.ndarray
    reranks: bool = False
    tree: VocabularyTree | None = None


CODEBOOK: Table[Codebook] = Table("codebook", Codebook)  # one row
VECTORS: Table[np.ndarray] = Table("vectors", np.ndarray)  # (d,) float16, by image
SIGNATURES: Table[Signature] = Table("signatures", Signature)  # by image, under the codebook's tree; some may lack one

# Matching.


class ViewGraphNode(msgspec.Struct):
    """An image in the view graph: its cluster, its ranked neighbours, and the images that it was matched with."""

    representative: int
    neighbours: list[int] = []
    similarities: list[float] = []
    tried: set[int] = set()
    registrable: bool = False


class RematchedPair(msgspec.Struct, array_like=True):
    """An image was re-matched with an `other`. A pair that was not `sought` was matched to support one that was."""

    other: int
    kind: FeatureKind
    sought: bool
    matches: int


VIEWS: Table[ViewGraphNode] = Table("views", ViewGraphNode)  # by image
PAIRS: Table[Pair] = Table("pairs", Pair)  # verified pairs, by larger and smaller image; `first` is the larger
MEMBERS: Table[int] = Table("members", int)  # the representative, by image, of those that are not one themselves
REMATCHED_PAIRS: Table[list[RematchedPair]] = Table("second_tries", list[RematchedPair])  # by the seeking image
ADDED_KEYPOINTS: Table[Keypoints] = Table("added_keypoints", Keypoints)  # by image; see `features.py`
LEARNED_VECTORS: Table[np.ndarray] = Table("learned_vectors", np.ndarray)  # (d,) float16, by image

# Mapping. Pixels and poses are in the sensor's frame.

Obstacle = Literal[
    "",
    "few_features",
    "no_matches",
    "few_points",
    "no_pose",
    "no_parallax",
    "weak_pair",
    "mirrored",
    "ambiguous",
    "uncertain_pose",
    "impossible_lens",
]
Likeness = Literal["", "conflicting", "ambiguous"]
POINTS_PER_BLOCK = 256


class Placement(msgspec.Struct):
    """An image's state: `cam_from_world` as 3 x 4 numbers by row, or else `model` is -1 and `obstacle` says why.

    `frames` counts the frame poses that are relative to this one. Their lengths are in `unit`s, which follow
    corrections of scale. `fits_flipped` says that the picture fits a model's points better mirrored than as it is.
    """

    camera: int
    model: int
    cam_from_world: list[float]
    keyframe: bool
    level: int
    obstacle: Obstacle
    unit: float = 1.0
    frames: int = 0
    fits_flipped: bool = False
    velocity: list[float] = []  # under a rolling shutter: radians and `unit`s a second, by which points move past it


class FramePose(msgspec.Struct):
    """The pose of a frame that is not an image of the map: 3 x 4 numbers by row, relative to image `anchor`."""

    anchor: int
    camera: int
    cam_from_anchor: list[float]
    time: float
    zoom: float = 1.0  # its focal length over its camera's

    def cam_from_world(self, anchor_from_world: np.ndarray, unit: float) -> np.ndarray:
        relative = np.reshape(self.cam_from_anchor, (3, 4))
        pose = relative[:, :3] @ anchor_from_world
        pose[:, 3] += unit * relative[:, 3]
        return pose


class StreamProgress(msgspec.Struct):
    """The mapper's progress in a stream, up to frame `index`. `rate` and `delay_s` are of the last few frames."""

    index: int = -1
    followed: int = 0  # frames with a `FramePose`
    posed: int = 0
    rate: float = 0.0
    delay_s: float = 0.0
    updated: float = 0.0  # when that frame arrived
    obstacle: Obstacle = ""  # the most common one


class Observations(msgspec.Struct):
    """Features (n,) uint16 of an image, their points (n,) int32 and their positions (n, 2) float32.

    Under a rolling shutter, the positions are those at which a global one would have seen the features.
    """

    features: np.ndarray
    points: np.ndarray
    xy: np.ndarray


class PointBlock(msgspec.Struct):
    """Positions (n, 3) float64 and colours (n, 3) uint8. A slot that no observation names is unused."""

    xyz: np.ndarray
    colours: np.ndarray


class Calibration(msgspec.Struct):
    """Intrinsics that images share. `group` names their device and size; an `alone` camera serves a single image."""

    camera: Camera
    width: int
    height: int
    group: str
    source: Literal["given", "exif", "geometry", "guess"]
    prior_focal_px: float
    alone: bool = False
    cropped: bool = False  # so its principal point may lie anywhere
    named: bool | None = None  # the mapper may not choose its model; None in maps from before it could
    extras: tuple[str, ...] = ()  # the free parameters beside a focal length and one radial coefficient
    own: tuple[str, ...] = ()  # the parameters that an `alone` camera, or each new image of the group, does not share
    maker: Camera | None = None
    reason: str = ""  # for its model and for what its group shares, in words for the user
    images: int | None = None  # those with a pose that use it; unknown until a mapper has saved it
    focal_readings_px: tuple[float, ...] = ()  # what EXIF may mean, if that is ambiguous; the prior is one of them
    hints: CameraHints = CameraHints()
    undivided: bool = False  # a database says that its images share it, so none may get parameters of its own
    held_below: int = 0  # with fewer images in a model its shared parameters stay, since their motion leaves them open
    readout_s: float = 0.0  # of a rolling shutter; negative if it reads from the last row to the first


class ModelSummary(msgspec.Struct):
    """A model's state. `images` counts all posed frames, `adjusted_at` the described ones at its last adjustment."""

    images: int
    keyframes: int
    points: int
    adjusted_at: int  # only global adjustments count
    refined: bool
    touches: int = -1  # a larger model that matches lead to, although they cannot join the two
    world: Georeference | None = None
    likeness: Likeness = ""  # why it stays apart from that model, if it looks like it
    solver_fallback: str = ""  # why its last global adjustment was not by the solver that was asked for


class MapperState(msgspec.Struct):
    """The mapper's state. Images below `settled` hold the gauge. `loops` holds the strongest pair of each loop.

    `withheld` holds the verified pairs that match duplicate structure or a mirrored photo, the later image first.
    A map that `has_changes` keeps its unfinished work in CHANGES. In one from an earlier release, the images from
    `reviewed` on have not had their two-view residuals checked, and the `relinked` ones have new matches.
    """

    models: dict[int, ModelSummary] = {}
    next_model: int = 0
    settled: int = 0
    loops: list[tuple[int, int]] = []
    reviewed: int = 0
    withheld: list[tuple[int, int]] = []
    relinked: list[int] = []
    has_changes: bool = False


Step = Literal[
    "registration",
    "triangulation",
    "adjustment",
    "diagnosis",
    "review",
    "calibration",
    "loop",
    "merge",
    "twins",
    "mirrors",
    "second try",
    "georeferencing",
    "verdict",
]


class FailedStep(msgspec.Struct):
    """A step that raised on these `images`, and was taken back. It is tried again when the service next starts."""

    step: Step
    cause: str
    images: list[int] = []


FAILED_STEPS: Table[list[FailedStep]] = Table("failed_steps", list[FailedStep])  # one row, if any step has failed
CHANGES: Table[list[str]] = Table("changes", list[str])  # by image: the steps of the mapper that have yet to see it
PLACEMENTS: Table[Placement] = Table("placements", Placement)  # by image
OBSERVATIONS: Table[Observations] = Table("observations", Observations)  # by image
MOVING: Table[np.ndarray] = Table("moving", np.ndarray)  # by image: the rows (n,) of features on something that moves
POINTS: Table[PointBlock] = Table("points", PointBlock)  # by point // POINTS_PER_BLOCK
CALIBRATIONS: Table[Calibration] = Table("calibrations", Calibration)  # by camera
FRAME_POSES: Table[FramePose] = Table("frame_poses", FramePose)  # by stream and index
ANCHORED: Table[bool] = Table("anchored", bool)  # by anchor, stream and index: an index of FRAME_POSES
RETIRED: Table[bool] = Table("retired", bool)  # by image: described frames that ingest is to delete
STREAM_PROGRESS: Table[StreamProgress] = Table("stream_progress", StreamProgress)  # by stream
CONTROL_REPORT: Table[ControlReport] = Table("control_report", ControlReport)  # one row, once CONTROL has been fitted
MAPPER: Table[MapperState] = Table("mapper", MapperState)  # one row
