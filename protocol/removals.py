"""The models without the images that ingest has removed and the mapper still holds.

A removal reaches the mapper last, and in a map whose service was killed it waits on the way. Every reader of a map
leaves those images out in the same manner, so that their counts and their numbers of models agree.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from covimap.protocol import tables
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import PHOTO_LANE, Tombstone
from covimap.protocol.names import name_key
from covimap.protocol.store import Transaction, reading


@dataclass
class Remains:
    """The mapper's `state` without the `pending` removed images, and how many of those each camera has posed."""

    state: tables.MapperState
    pending: int = 0
    by_camera: Counter[int] = field(default_factory=Counter)


def read_remains(folder: MapFolder, mapping: Transaction, *, points: bool = False) -> Remains:
    """Return what the removals under way leave of the models. Counting their `points` again reads the whole model."""
    remains = Remains(tables.MAPPER.get(mapping) or tables.MapperState())
    with reading(folder.store("ingest")) as ingest:
        if not tables.read_progress(ingest).counters.get("removed"):
            return remains
        streams = [key for key in tables.STREAM_PROGRESS.keys(mapping) if not tables.STREAMS.has(ingest, *key)]
    removed = {image: known for image in _tombstones(folder) if (known := tables.PLACEMENTS.get(mapping, image))}
    anchors = Counter(pose.anchor for key in streams for pose in _frame_poses(mapping, *key))
    remains.pending, models = len(removed) + anchors.total(), remains.state.models

    for anchor, frames in anchors.items():
        if (known := tables.PLACEMENTS.get(mapping, anchor)) and known.model in models:
            models[known.model].images -= frames
    posed = [known for known in removed.values() if known.model >= 0]
    for known in posed:
        models[known.model].images -= 1
        models[known.model].keyframes -= known.keyframe
        remains.by_camera[known.camera] += 1
    for model in {known.model for known in posed}:
        kept = (i for (i,), known in tables.PLACEMENTS.items(mapping) if known.model == model and i not in removed)
        if (first := next(kept, None)) is None:
            del models[model]
        elif points:
            seen = [row.points for image in (first, *kept) if (row := tables.OBSERVATIONS.get(mapping, image))]
            models[model].points = int(np.count_nonzero(np.bincount(np.concatenate(seen)) >= 2))
    return remains


def _tombstones(folder: MapFolder) -> set[int]:
    """Return the removed images in the nodes' logs, which are read in the order in which a record moves."""
    images: set[int] = set()
    for node in tables.PIPELINE[:-1]:
        with reading(folder.store(node)) as txn:
            images.update(record.image for _, record in tables.LOG.items(txn) if isinstance(record, Tombstone))
    return images


def _frame_poses(mapping: Transaction, stream: int) -> list[tables.FramePose]:
    return [pose for key in tables.FRAME_POSES.keys(mapping, stream) if (pose := tables.FRAME_POSES.get(mapping, *key))]


def is_being_removed(folder: MapFolder, name: str) -> bool:
    """Return whether an image of this name was removed, and the map has not been refined since."""
    with reading(folder.store("mapping")) as mapping, reading(folder.store("ingest")) as ingest:
        barrier = tables.REMOVALS.get(ingest, *name_key(name)) or 0
        return barrier > tables.read_progress(mapping).barriers.get(PHOTO_LANE, 0)
