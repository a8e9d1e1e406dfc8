"""What became of each image, in words that tell a user what to do."""

from typing import Literal

import msgspec

from covimap.nodes.stored.status.advice import FITS_FLIPPED, FOR_PHOTOS
from covimap.protocol import tables
from covimap.protocol.failures import read_failed_steps
from covimap.protocol.folder import MapFolder
from covimap.protocol.names import frame_name
from covimap.protocol.quality import Uncertainty
from covimap.protocol.removals import read_remains
from covimap.protocol.status import footage_advice, model_order, read_status
from covimap.protocol.store import reading
from covimap.protocol.verdicts import stored_judgements


class ImageStatus(msgspec.Struct):
    """`model` numbers models as an export does. `reason` is empty for a registered image.

    `uncertainty` and `weak` are as the map was last judged. A frame that is not described has those of its anchor.
    """

    id: int | None
    name: str
    state: Literal["registered", "unregistered", "pending", "rejected"]
    model: int | None = None
    reason: str = ""
    uncertainty: Uncertainty | None = None
    weak: str = ""


def _pending(folder: MapFolder) -> str:
    return "is being processed" if folder.sockets() else "is stored but not processed yet; run `covimap launch`"


def read_failures(folder: MapFolder) -> dict[int, str]:
    """By image, what a worker or the mapper failed to do with it. Its lack of a pose then says nothing of the image."""
    with reading(folder.store("matching")) as txn:
        pairs = list(tables.FAILED_JOBS.items(txn))
    with reading(folder.store("extraction")) as txn:
        images = tables.FAILED_JOBS.by_id(txn)
    unmatched = {image: f"could not be matched: {job.cause}" for pair, job in pairs for image in pair}
    steps = (failure for _, failure in read_failed_steps(folder) if failure.step == "registration")
    set_aside = {image: f"was set aside, since registering it failed: {f.cause}" for f in steps for image in f.images}
    return set_aside | unmatched | {image: f"could not be described: {job.cause}" for image, job in images.items()}


def image_status(
    folder: MapFolder,
    image: int,
    photo: tables.Photo,
    placement: tables.Placement | None,
    order: list[int],
    failures: dict[int, str],
) -> ImageStatus:
    if placement is not None and placement.model in order:
        return ImageStatus(image, photo.name, "registered", order.index(placement.model))
    if image in failures:
        return ImageStatus(image, photo.name, "unregistered", reason=failures[image])
    if placement is None:
        return ImageStatus(image, photo.name, "pending", reason=_pending(folder))
    reason = footage_advice(placement.obstacle) if photo.frame else FOR_PHOTOS[placement.obstacle]
    if placement.fits_flipped and placement.obstacle != "mirrored":
        reason = FITS_FLIPPED
    elif placement.obstacle == "few_features":
        with reading(folder.store("extraction")) as txn:
            keypoints = tables.KEYPOINTS.get(txn, image)
        if keypoints and keypoints.failure:
            reason = f"could not be described: {keypoints.failure}; remove it and feed it again"
    return ImageStatus(image, photo.name, "unregistered", reason=reason)


def read_images(folder: MapFolder) -> list[ImageStatus]:
    """Photos in their order of arrival, then the frames of each stream, then rejected files."""
    with reading(folder.store("mapping")) as txn:
        placements = tables.PLACEMENTS.by_id(txn)
        order = model_order(read_remains(folder, txn).state)
        anchors = {key: pose.anchor for key, pose in tables.FRAME_POSES.items(txn)}
        mapped = tables.STREAM_PROGRESS.by_id(txn)
    with reading(folder.store("ingest")) as txn:
        photos, streams = tables.PHOTOS.by_id(txn), tables.STREAMS.by_id(txn)
        frames = list(tables.FRAMES.keys(txn))
        rejections = sorted((row for _, row in tables.REJECTIONS.items(txn)), key=lambda row: row.name)
    pending, failures = _pending(folder), read_failures(folder)
    advice = {stream.id: stream.advice for stream in read_status(folder, cameras=False).streams}

    judged = {image.id: image for model in stored_judgements(folder) for image in model.images}

    def with_quality(known: ImageStatus, image: int) -> ImageStatus:
        if known.state == "registered" and image in judged:
            known.uncertainty, known.weak = judged[image].uncertainty, judged[image].weak
        return known

    def status(image: int) -> ImageStatus:
        return with_quality(image_status(folder, image, photos[image], placements.get(image), order, failures), image)

    described = {(photo.frame.stream, photo.frame.index): image for image, photo in photos.items() if photo.frame}

    def frame_status(stream: int, index: int) -> ImageStatus:
        name, progress = frame_name(streams[stream].name, index), mapped.get(stream, tables.StreamProgress())
        if (stream, index) in anchors and placements[anchors[stream, index]].model in order:
            anchor = anchors[stream, index]
            return with_quality(ImageStatus(None, name, "registered", order.index(placements[anchor].model)), anchor)
        if (stream, index) in described:
            return status(described[stream, index])
        if index > progress.index:
            return ImageStatus(None, name, "pending", reason=pending)
        return ImageStatus(None, name, "unregistered", reason=advice.get(stream) or footage_advice(progress.obstacle))

    accepted = [status(image) for image, photo in photos.items() if not photo.frame]
    accepted += [frame_status(*key) for key in frames]
    return accepted + [ImageStatus(None, row.name, "rejected", reason=row.cause) for row in rejections]
