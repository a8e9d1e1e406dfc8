"""The messages of the public bus. Each is a msgpack map with a `type` and a `version`. They may only gain keys."""

import msgspec

VERSION = 1
NOT_OPEN = "the stream is not open"

Matrix = list[list[float]]  # three rows of four


class PublicMessage(msgspec.Struct, tag=str.lower, kw_only=True):
    version: int = VERSION


class Open(PublicMessage):
    """Begins or resumes a stream. One to `follow` is only posed. `rig` names all the streams of its rig, in order."""

    stream: str
    camera: str | None = None
    follow: bool = False
    rig: list[str] = []
    baseline: float | None = None


class Frame(PublicMessage):
    """A frame at `time` in seconds: an `image` file, or `pixels` by row, each of one grey byte or of RGB."""

    stream: str
    time: float
    image: bytes = b""
    pixels: bytes = b""
    width: int = 0
    height: int = 0


class Close(PublicMessage):
    stream: str


class Ok(PublicMessage):
    pass


class Refused(PublicMessage):
    cause: str


class Pose(PublicMessage):
    """Poses with the same `model` share a coordinate frame. A photo has no `stream`, `index`, `time` or `captured`."""

    name: str
    stream: str | None
    index: int | None
    time: float | None
    captured: float | None
    posed: float
    model: int
    cam_from_world: Matrix


class Lost(PublicMessage):
    stream: str
    time: float


class Found(PublicMessage):
    stream: str
    time: float
    model: int


class Corrected(PublicMessage):
    """The map has moved round a stream's last pose. `new_from_old` takes points along, and includes the `scale`."""

    stream: str
    old_model: int
    model: int
    new_from_old: Matrix
    scale: float


Request = Open | Frame | Close
Reply = Ok | Refused
Event = Pose | Lost | Found | Corrected
