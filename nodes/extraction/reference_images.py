"""Store each camera's witnesses, with the features that their keypoints leave out."""

import hashlib

import numpy as np

from covimap.nodes.sfm.features.camera_fixed import Sifted, sift, still_needed
from covimap.protocol.messages import Features
from covimap.protocol.store import Transaction
from covimap.protocol.tables import ATTACHED, DESCRIPTORS, KEYPOINTS, WITHHELD, WITNESSES, Photo


def scene_features(
    txn: Transaction, image: int, photo: Photo, features: Features, tracked: np.ndarray | None
) -> Features:
    """Sift an image, which then is a witness for its camera's next ones."""
    camera = _camera(photo)
    images = WITNESSES.get(txn, camera) or []
    witnesses = [_load(txn, other) for other in images]
    sifted = sift(features, photo, witnesses, tracked)
    WITHHELD.put(txn, image, value=sifted.withheld)
    attached = sifted.withheld.xy if tracked is None else np.concatenate([sifted.withheld.xy, tracked])
    if len(attached):
        ATTACHED.put(txn, image, value=attached)
    needed = [[image, *images][row] for row in still_needed([sifted, *witnesses], photo)]
    WITNESSES.put(txn, camera, value=needed)
    for other in set(images).difference(needed):
        WITHHELD.delete(txn, other)
    return sifted.scene


def forget(txn: Transaction, image: int) -> None:
    ATTACHED.delete(txn, image)
    if not WITHHELD.has(txn, image):
        return
    WITHHELD.delete(txn, image)
    camera, images = next(row for row in WITNESSES.by_id(txn).items() if image in row[1])
    if others := [other for other in images if other != image]:
        WITNESSES.put(txn, camera, value=others)
    else:
        WITNESSES.delete(txn, camera)


def _camera(photo: Photo) -> int:
    """A stamp lies in the upright picture, so portraits and landscapes are apart."""
    name = repr((photo.frame.stream if photo.frame else photo.device, photo.width, photo.height))
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:7], "big")


def _load(txn: Transaction, image: int) -> Sifted:
    keypoints, descriptors, withheld = KEYPOINTS.get(txn, image), DESCRIPTORS.get(txn, image), WITHHELD.get(txn, image)
    assert keypoints is not None and descriptors is not None and withheld is not None
    return Sifted(Features(keypoints, descriptors), withheld)
