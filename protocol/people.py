"""Who sent what to a shared service."""

import hashlib
import secrets

import msgspec

from covimap.protocol.cameras import NO_HINTS, Camera, CameraHints
from covimap.protocol.errors import UsageError
from covimap.protocol.positions import GpsTrack, Position

NOBODY = 0  # as a contributor's number: whoever has a shared token
TOKEN_PREFIX = "cvm_"
WAITING = "waiting-"  # begins the id of an upload that awaits approval
_MAX_NAME = 100


class Contributor(msgspec.Struct):
    """`token` is the SHA-256 of the personal token, and is empty once that is revoked. Times count from 1970."""

    name: str
    token: str
    invited: float


class Upload(msgspec.Struct, frozen=True):
    """Who sent a file of `size` bytes and when, and the licence that they accepted for it."""

    contributor: int
    time: float
    size: int
    licence: str = ""


class Sender(msgspec.Struct, frozen=True):
    """An upload with what is to be checked of it. The `admin` may send a barred file, which lifts the bar."""

    upload: Upload
    quota_files: int
    quota_bytes: int
    admin: bool = False


class Waiting(msgspec.Struct):
    """An upload that awaits approval. `digest` is what the map would know it by; `masks` are names and files."""

    name: str
    digest: str
    upload: Upload
    is_video: bool
    camera: Camera | None = None
    hints: CameraHints = NO_HINTS
    masks: list[tuple[str, bytes]] = []
    position: Position | None = None
    track: GpsTrack | None = None

    @property
    def file_name(self) -> str:
        return f"{self.digest}-{self.upload.contributor}"


class RefusedPose(msgspec.Struct, frozen=True):
    """A pose that the admin has called wrong: 3 x 4 numbers by row, relative to image `anchor` and in its unit."""

    anchor: int
    cam_from_anchor: tuple[float, ...]


def new_token() -> str:
    return TOKEN_PREFIX + secrets.token_hex(16)


def token_digest(token: str) -> str:
    """A token is random, so it needs no salt and no slow hash."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def person_name(text: str) -> str:
    name = " ".join(text.split())
    if not (0 < len(name) <= _MAX_NAME and name.isprintable()):
        raise UsageError(f"a contributor's name is 1 to {_MAX_NAME} printable characters")
    return name


def invitation_link(address: str, token: str) -> str:
    return f"{address.rstrip('/')}/#token={token}"
