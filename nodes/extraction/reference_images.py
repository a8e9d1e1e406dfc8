"""Store each camera's reference images, with the camera-fixed features that their keypoints leave out."""

import hashlib

import numpy as np

from covimap.nodes.sfm.features.camera_fixed import SplitFeatures, references_to_keep, split_features
from covimap.protocol.messages import Features
from covimap.protocol.store import Transaction
from covimap.protocol.tables import CAMERA_FIXED, DESCRIPTORS, KEYPOINTS, REFERENCE_IMAGES, WITHHELD, Photo


def scene_features(
    txn: Transaction, image: int, photo: Photo, features: Features, tracked: np.ndarray | None
) -> Features:
    """Return the image's features without the camera-fixed ones, and keep it as a reference for its camera's next."""
    camera = _camera(photo)
    images = REFERENCE_IMAGES.get(txn, camera) or []
    references = [_load(txn, other) for other in images]
    split = split_features(features, photo, references, tracked)
    WITHHELD.put(txn, image, value=split.withheld)
    camera_fixed = split.withheld.xy if tracked is None else np.concatenate([split.withheld.xy, tracked])
    if len(camera_fixed):
        CAMERA_FIXED.put(txn, image, value=camera_fixed)
    needed = [[image, *images][row] for row in references_to_keep([split, *references], photo)]
    REFERENCE_IMAGES.put(txn, camera, value=needed)
    for other in set(images).difference(needed):
        WITHHELD.delete(txn, other)
    return split.scene


def forget(txn: Transaction, image: int) -> None:
    CAMERA_FIXED.delete(txn, image)
    if not WITHHELD.has(txn, image):
        return
    WITHHELD.delete(txn, image)
    camera, images = next(row for row in REFERENCE_IMAGES.by_id(txn).items() if image in row[1])
    if others := [other for other in images if other != image]:
        REFERENCE_IMAGES.put(txn, camera, value=others)
    else:
        REFERENCE_IMAGES.delete(txn, camera)


def _camera(photo: Photo) -> int:
    """Return the key of the photo's camera. An overlay lies in the upright image, so portraits get another key."""
    name = repr((photo.frame.stream if photo.frame else photo.device, photo.width, photo.height))
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:7], "big")


def _load(txn: Transaction, image: int) -> SplitFeatures:
    keypoints, descriptors, withheld = KEYPOINTS.get(txn, image), DESCRIPTORS.get(txn, image), WITHHELD.get(txn, image)
    assert keypoints is not None and descriptors is not None and withheld is not None
    return SplitFeatures(Features(keypoints, descriptors), withheld)
