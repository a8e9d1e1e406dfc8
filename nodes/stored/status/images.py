"""What became of each image, in words that tell a user what to do."""

from typing import Literal

import msgspec

from covimap.nodes.stored.failures import failed_steps
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.advice import FITS_FLIPPED, FOR_PHOTOS, footage_advice
from covimap.nodes.stored.status.summary import stream_statuses
from covimap.nodes.stored.verdicts import stored_judgements
from covimap.protocol import tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.names import frame_name
from covimap.protocol.quality import Uncertainty


class ImageStatus(msgspec.Struct):
    """An image's state. `model` numbers models as an export does. `reason` is empty for a registered image.

    `uncertainty` and `weak` are as the map was last judged. A frame that is not described has those of its anchor.
    """

    id: int | None
    name: str
    state: Literal["registered", "unregistered", "pending", "rejected"]
    model: int | None = None
    reason: str = ""
    uncertainty: Uncertainty | None = None
    weak: str = ""


def _pending(stored: StoredMap) -> str:
    return "is being processed" if stored.running else "is stored but not processed yet; run `covimap launch`"


def image_failures(stored: StoredMap) -> dict[int, str]:
    """Return, by image, what a worker or the mapper failed to do with it. The image itself may be fine."""
    pairs, images = tables.FAILED_JOBS.items(stored.txn("matching")), tables.FAILED_JOBS.by_id(stored.txn("extraction"))
    unmatched = {image: f"could not be matched: {job.cause}" for pair, job in pairs for image in pair}
    steps = (failure for _, failure in failed_steps(stored) if failure.step == "registration")
    set_aside = {image: f"was set aside, since registering it failed: {f.cause}" for f in steps for image in f.images}
    return set_aside | unmatched | {image: f"could not be described: {job.cause}" for image, job in images.items()}


def image_status(stored: StoredMap, image: int, failures: dict[int, str]) -> ImageStatus:
    """Return the state of a photo or a described frame, without its quality. Only its own rows are read."""
    photo, placement = stored.photos[image], stored.placements.get(image)
    if (model := stored.model_number(image)) is not None:
        return ImageStatus(image, photo.name, "registered", model)
    if image in failures:
        return ImageStatus(image, photo.name, "unregistered", reason=failures[image])
    if placement is None:
        return ImageStatus(image, photo.name, "pending", reason=_pending(stored))
    reason = footage_advice(placement.obstacle) if photo.frame else FOR_PHOTOS[placement.obstacle]
    if photo.refused:
        reason = "was called misplaced, and fits nowhere else yet"
    elif placement.fits_flipped and placement.obstacle != "mirrored":
        reason = FITS_FLIPPED
    elif placement.obstacle == "few_features":
        keypoints = tables.KEYPOINTS.get(stored.txn("extraction"), image)
        if keypoints and keypoints.failure:
            reason = f"could not be described: {keypoints.failure}; remove it and feed it again"
    return ImageStatus(image, photo.name, "unregistered", reason=reason)


def read_images(folder: MapFolder) -> list[ImageStatus]:
    with StoredMap.open(folder) as stored:
        return images_of(stored)


def images_of(stored: StoredMap) -> list[ImageStatus]:
    """List the photos in their order of arrival, then the frames of each stream, then the rejected files."""
    photos, failures, streams = stored.photos.all(), image_failures(stored), stream_statuses(stored)
    mapped = {stream: stored.stream_progress(stream) for stream in streams}
    judged = {image.id: image for model in stored_judgements(stored) for image in model.images}
    described = {(photo.frame.stream, photo.frame.index): image for image, photo in photos.items() if photo.frame}

    def with_quality(status: ImageStatus, image: int) -> ImageStatus:
        if status.state == "registered" and image in judged:
            status.uncertainty, status.weak = judged[image].uncertainty, judged[image].weak
        return status

    def status(image: int) -> ImageStatus:
        return with_quality(image_status(stored, image, failures), image)

    def frame_status(stream: int, index: int) -> ImageStatus:
        name, pose = frame_name(streams[stream].name, index), stored.frame_poses.get((stream, index))
        if pose and (model := stored.model_number(pose.anchor)) is not None:
            return with_quality(ImageStatus(None, name, "registered", model), pose.anchor)
        if (stream, index) in described:
            return status(described[stream, index])
        if index > mapped[stream].index:
            return ImageStatus(None, name, "pending", reason=_pending(stored))
        reason = streams[stream].advice or footage_advice(mapped[stream].obstacle)
        return ImageStatus(None, name, "unregistered", reason=reason)

    accepted = [status(image) for image, photo in photos.items() if not photo.frame]
    accepted += [frame_status(*key) for key in tables.FRAMES.keys(stored.ingest)]
    rejections = sorted((row for _, row in tables.REJECTIONS.items(stored.ingest)), key=lambda row: row.name)
    return accepted + [ImageStatus(None, row.name, "rejected", reason=row.cause) for row in rejections]
