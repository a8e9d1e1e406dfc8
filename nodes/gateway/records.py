"""What the gateway says of a file, a photo and a video."""

import re
from typing import Literal

import msgspec
import numpy as np

from covimap.nodes.stored.status.contributions import VIDEO
from covimap.nodes.stored.status.images import image_status, read_failures
from covimap.protocol import tables
from covimap.protocol.cameras import Camera, turn_rotation
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Localisation, Receipt
from covimap.protocol.removals import read_remains
from covimap.protocol.status import model_order, read_status
from covimap.protocol.store import reading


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


def stream_number(record: Record) -> int | None:
    return int(record.id.removeprefix(VIDEO)) if isinstance(record.id, str) else None


def read_record(folder: MapFolder, text: str) -> Record | None:
    if not (found := re.fullmatch(f"({VIDEO})?([0-9]{{1,18}})", text)):
        return None
    return (_video if found[1] else _photo)(folder, int(found[2]))


def _photo(folder: MapFolder, image: int) -> Record | None:
    with reading(folder.store("ingest")) as txn:
        photo = tables.PHOTOS.get(txn, image)
    if photo is None:
        return None
    with reading(folder.store("mapping")) as txn:
        placement = tables.PLACEMENTS.get(txn, image)
        calibration = tables.CALIBRATIONS.get(txn, placement.camera) if placement else None
        order = model_order(read_remains(folder, txn).state)
    status = image_status(folder, image, photo, placement, order, read_failures(folder))
    assert status.state != "rejected"
    record = Record(image, photo.name, status.state, status.reason, status.model)
    if placement and calibration and placement.model >= 0:
        pose = turn_rotation(-photo.turns) @ np.reshape(placement.cam_from_world, (3, 4))
        record.cam_from_world, record.centre = pose.tolist(), (-pose[:, :3].T @ pose[:, 3]).tolist()
        record.camera = calibration.camera.turned(calibration.width, calibration.height, -photo.turns)
    return record


def _video(folder: MapFolder, number: int) -> Record | None:
    with reading(folder.store("ingest")) as txn:
        stream = tables.STREAMS.get(txn, number)
    with reading(folder.store("mapping")) as txn:
        reached = (tables.STREAM_PROGRESS.get(txn, number) or tables.StreamProgress()).index
    status = next((status for status in read_status(folder, cameras=False).streams if status.id == number), None)
    if stream is None or status is None:
        return None
    record = Record(f"{VIDEO}{number}", stream.name, "pending", "is being processed")
    if stream.ended and reached + 1 >= stream.next_index:
        record.state, record.reason = "registered" if status.posed else "unregistered", status.advice or status.warning
    record.frames, record.posed = status.frames, status.posed
    return record
