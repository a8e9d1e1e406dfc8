"""What the gateway says of a file, a photo and a video."""

import re
from typing import Literal

import msgspec

from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.snapshots import upright_pose
from covimap.nodes.stored.status.contributions import VIDEO
from covimap.nodes.stored.status.images import image_failures, image_status
from covimap.nodes.stored.status.summary import stream_statuses
from covimap.protocol.cameras import Camera
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Localisation, Receipt


class Outcome(msgspec.Struct):
    """`name` is the one in the map, which differs from the file's if that was taken. A rejected file has no `id`."""

    name: str
    id: int | str | None
    outcome: Literal["accepted", "duplicate", "rejected"]
    cause: str

    @classmethod
    def of(cls, receipt: Receipt) -> "Outcome":
        number = receipt.image if receipt.stream is None else f"{VIDEO}{receipt.stream}"
        return cls(receipt.name, number, receipt.outcome, receipt.cause)


class Outcomes(msgspec.Struct):
    files: list[Outcome]


class Locations(msgspec.Struct):
    images: list[Localisation]


class Record(msgspec.Struct):
    """A photo has a pose or a `reason`. A video has `frames`, of which `posed` have a pose; an export holds those."""

    id: int | str
    name: str
    state: Literal["registered", "unregistered", "pending", "removed"]
    reason: str = ""
    model: int | None = None
    cam_from_world: list[list[float]] | None = None
    centre: list[float] | None = None
    camera: Camera | None = None
    frames: int | None = None
    posed: int | None = None


def read_record(folder: MapFolder, text: str) -> Record | None:
    if not (found := re.fullmatch(f"({VIDEO})?([0-9]{{1,18}})", text)):
        return None
    with StoredMap.open(folder) as stored:
        return (_video if found[1] else _photo)(stored, int(found[2]))


def _photo(stored: StoredMap, image: int) -> Record | None:
    if image not in stored.photos:
        return None
    status = image_status(stored, image, image_failures(stored))
    assert status.state != "rejected"
    record = Record(image, status.name, status.state, status.reason, status.model)
    if status.state == "registered":
        record.camera, pose = upright_pose(stored, image)
        record.cam_from_world, record.centre = pose.tolist(), (-pose[:, :3].T @ pose[:, 3]).tolist()
    return record


def _video(stored: StoredMap, number: int) -> Record | None:
    if (stream := stream_statuses(stored).get(number)) is None:
        return None
    record = Record(f"{VIDEO}{number}", stream.name, "pending", "is being processed")
    if stored.is_stream_mapped(number):
        record.state, record.reason = "registered" if stream.posed else "unregistered", stream.advice or stream.warning
    record.frames, record.posed = stream.frames, stream.posed
    return record
