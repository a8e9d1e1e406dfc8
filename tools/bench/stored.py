"""Read a stored map's features and matches, to replay the mapper on."""

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.mapping.streams.in_memory import STREAM
from covimap.protocol import tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Features
from covimap.protocol.names import frame_name
from covimap.protocol.store import reading
from covimap.tools.bench.replay import Collected, Matching


def read_stored(folder: MapFolder) -> tuple[Collected, Matching]:
    """Read photos or one video, without descriptors or retired frames. A pair comes with its later image."""
    with reading(folder.store("ingest")) as txn:
        photos, stream = tables.PHOTOS.by_id(txn), tables.STREAMS.get(txn, STREAM)
        frames = {frame_name(stream.name, key[1]): frame for key, frame in tables.FRAMES.items(txn)} if stream else {}
    with reading(folder.store("extraction")) as txn:
        keypoints = tables.KEYPOINTS.by_id(txn)
    number = {image: n for n, image in enumerate(sorted(photos.keys() & keypoints.keys()))}
    steps: list[list[tuple[int, int, np.ndarray]]] = [[] for _ in number]
    with reading(folder.store("matching")) as txn:
        added = {photos[image].name: row for (image,), row in tables.ADDED_KEYPOINTS.items(txn) if image in number}
        for (later, earlier), pair in tables.PAIRS.items(txn):
            if later in number and earlier in number:
                steps[number[later]].append((number[later], number[earlier], pair.matches))
    kept, previous = [photos[image] for image in number], -1
    for photo in kept:
        if photo.frame:
            photo.frame, previous = replace(photo.frame, previous=previous), photo.frame.index
    features = [Features(keypoints[image], np.zeros((0, 128), np.uint8)) for image in number]
    return Collected(kept, features, frames=frames, added=added), Matching(steps=steps)
