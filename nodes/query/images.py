"""What became of each image, in words that tell a user what to do."""

from typing import Literal

import msgspec

from covimap.protocol import tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.status import model_order
from covimap.protocol.store import reading

_ADVICE: dict[str, str] = {
    "few_features": "has too little detail to match (blank, dark or blurred); use a sharp photo of a textured scene",
    "no_matches": "matches no other image; add photos that overlap it by half or more",
    "few_points": "sees too few mapped points; add photos between it and the mapped ones, so that three see each spot",
    "no_pose": "its matches fit no camera pose (a cropped, mirrored or stitched photo, or repeated structure); "
    "add the original, or photos from nearby",
    "no_parallax": "it and its neighbours were taken from about one spot, which shows no depth; "
    "move the camera sideways between photos",
    "weak_pair": "overlaps too little with the images that it matches; add photos between them",
}


class ImageStatus(msgspec.Struct):
    """`model` numbers models as an export does. `reason` is empty for a registered image."""

    id: int | None
    name: str
    state: Literal["registered", "unregistered", "pending", "rejected"]
    model: int | None = None
    reason: str = ""


def read_images(folder: MapFolder) -> list[ImageStatus]:
    """Accepted images in their order of arrival, then rejected files."""
    with reading(folder.store("mapping")) as txn:
        placements = tables.PLACEMENTS.by_id(txn)
        order = model_order(tables.MAPPER.get(txn) or tables.MapperState())
    with reading(folder.store("ingest")) as txn:
        photos = tables.PHOTOS.by_id(txn)
        rejections = sorted((row for _, row in tables.REJECTIONS.items(txn)), key=lambda row: row.name)
    pending = "is being processed" if folder.sockets() else "is stored but not processed yet; run `covimap launch`"

    def status(image: int, name: str) -> ImageStatus:
        placement = placements.get(image)
        if placement is None:
            return ImageStatus(image, name, "pending", reason=pending)
        if placement.model >= 0:
            return ImageStatus(image, name, "registered", order.index(placement.model))
        reason = _ADVICE[placement.obstacle]
        if placement.obstacle == "few_features":
            with reading(folder.store("extraction")) as txn:
                keypoints = tables.KEYPOINTS.get(txn, image)
            reason = f"could not be described: {keypoints.failure}" if keypoints and keypoints.failure else reason
        return ImageStatus(image, name, "unregistered", reason=reason)

    accepted = [status(image, photo.name) for image, photo in photos.items()]
    return accepted + [ImageStatus(None, row.name, "rejected", reason=row.cause) for row in rejections]
