"""What the gateway says of a file, a photo and a video."""

import re
from typing import Literal

import msgspec

from covimap.nodes.stored.people import VIDEO, current_id, name_of, upload_of
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import upright_pose
from covimap.nodes.stored.status.images import image_status
from covimap.nodes.stored.status.summary import stream_statuses
from covimap.protocol.cameras import Camera
from covimap.protocol.messages import Localisation, Receipt
from covimap.protocol.people import NOBODY, WAITING, Upload, Waiting
from covimap.protocol.tables import QUEUE

State = Literal["registered", "unregistered", "pending", "waiting", "removed"]


class Outcome(msgspec.Struct):
    """`name` is the one in the map, which differs from the file's if that was taken. A rejected file has no `id`."""

    name: str
    id: int | str | None
    outcome: Literal["accepted", "duplicate", "rejected"]
    cause: str

    @classmethod
    def of(cls, receipt: Receipt) -> "Outcome":
        number = receipt.image if receipt.stream is None else f"{VIDEO}{receipt.stream}"
        number = number if receipt.waiting is None else f"{WAITING}{receipt.waiting}"
        return cls(receipt.name, number, receipt.outcome, receipt.cause)


class Outcomes(msgspec.Struct):
    files: list[Outcome]


class Locations(msgspec.Struct):
    images: list[Localisation]


class Record(msgspec.Struct):
    """A photo has a pose or a `reason`. A video has `frames`, of which `posed` have a pose; an export holds those.

    An upload was `sent` at a time since 1970, by a `contributor` if with a personal token.
    """

    id: int | str
    name: str
    state: State
    reason: str = ""
    model: int | None = None
    cam_from_world: list[list[float]] | None = None
    centre: list[float] | None = None
    camera: Camera | None = None
    frames: int | None = None
    posed: int | None = None
    contributor: str | None = None
    sent: float | None = None


def waiting_item(stored: StoredMap, id: str) -> Waiting | None:
    return QUEUE.get(stored.ingest, int(found[1])) if (found := re.fullmatch(f"{WAITING}([0-9]{{1,18}})", id)) else None


def record_of(stored: StoredMap, id: str, failures: dict[int, str], *, pose: bool = True) -> tuple[Record, int] | None:
    """Return a file's record, and the contributor who sent it. The id of an approved upload leads to its new one."""
    id = str(current_id(stored.ingest, id)) if id.startswith(WAITING) else id
    upload: Upload | None
    if item := waiting_item(stored, id):
        record, upload = Record(id, item.name, "waiting", "awaits the organiser's approval"), item.upload
    elif not (found := re.fullmatch(f"({VIDEO})?([0-9]{{1,18}})", id)):
        return None
    else:
        if (known := (stored.streams if found[1] else stored.photos).get(number := int(found[2]))) is None:
            return None
        record = _video(stored, number) if found[1] else _photo(stored, number, failures, pose=pose)
        upload = upload_of(stored.ingest, known)
    if upload:
        record.contributor, record.sent = name_of(stored.ingest, upload.contributor), upload.time
    return record, upload.contributor if upload else NOBODY


def _photo(stored: StoredMap, image: int, failures: dict[int, str], *, pose: bool) -> Record:
    status = image_status(stored, image, failures)
    assert status.state != "rejected"
    record = Record(image, status.name, status.state, status.reason, status.model)
    if status.state == "registered" and pose:
        record.camera, matrix = upright_pose(stored, image)
        record.cam_from_world, record.centre = matrix.tolist(), (-matrix[:, :3].T @ matrix[:, 3]).tolist()
    return record


def _video(stored: StoredMap, number: int) -> Record:
    stream = stream_statuses(stored)[number]
    record = Record(f"{VIDEO}{number}", stream.name, "pending", "is being processed")
    if stored.is_stream_mapped(number):
        record.state, record.reason = "registered" if stream.posed else "unregistered", stream.advice or stream.warning
    record.frames, record.posed = stream.frames, stream.posed
    return record
