"""The rows of an image's keypoints, as matches and observations count them.

First come those that it got as it came in, then a frame's tracked points, then those that second tries have added.
So no row ever changes its meaning.
"""

import numpy as np

from covimap.protocol import tables
from covimap.protocol.messages import Frame, Keypoints
from covimap.protocol.store import Transaction

NO_KEYPOINTS = Keypoints(np.zeros((0, 2), np.float32), np.zeros(0, np.float32), np.zeros((0, 3), np.uint8))


def take(keypoints: Keypoints, rows: np.ndarray | slice) -> Keypoints:
    return Keypoints(keypoints.xy[rows], keypoints.noise[rows], keypoints.colours[rows])


def concatenate(first: Keypoints, second: Keypoints) -> Keypoints:
    parts = (first.xy, second.xy), (first.noise, second.noise), (first.colours, second.colours)
    return Keypoints(np.concatenate(parts[0]), np.concatenate(parts[1]), np.concatenate(parts[2]))


def read_frame(ingest: Transaction, photo: tables.Photo) -> Frame | None:
    return tables.FRAMES.get(ingest, photo.frame.stream, photo.frame.index) if photo.frame else None


def read_added(matching: Transaction, image: int) -> Keypoints:
    return tables.ADDED_KEYPOINTS.get(matching, image) or NO_KEYPOINTS


def count_keypoints(ingest: Transaction, extraction: Transaction, matching: Transaction, image: int) -> int | None:
    """None if the image is being removed."""
    photo, first = tables.PHOTOS.get(ingest, image), tables.KEYPOINTS.get(extraction, image)
    if photo is None or first is None:
        return None
    frame = read_frame(ingest, photo)
    return len(first.xy) + (len(frame.xy) if frame else 0) + len(read_added(matching, image).xy)
