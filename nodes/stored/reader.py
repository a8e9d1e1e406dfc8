"""Read a stored map, whether or not a service is running on it.

    with StoredMap.open(folder) as stored:
        names = [stored.photos[image].name for image in stored.members[stored.order[0]]]

This module loads no numerical library but NumPy, so that `covimap status` answers at once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Self

import numpy as np
from msgspec.structs import replace

from covimap.protocol import tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import PHOTO_LANE, Features, Tombstone
from covimap.protocol.names import name_key
from covimap.protocol.store import Store, Table, Transaction, Value, open_reader, reading_at_one_instant


class Rows(Mapping[int, Value]):
    """A table with one integer as its key. A lookup decodes one row, and iterating decodes them all, once."""

    def __init__(self, table: Table[Value], txn: Transaction) -> None:
        self._table, self._txn = table, txn
        self._decoded: dict[int, Value] = {}
        self._complete = False

    def all(self) -> dict[int, Value]:
        """Return every row in key order. The result stays valid after the map is closed."""
        if not self._complete:
            self._decoded, self._complete = self._table.by_id(self._txn), True
        return self._decoded

    def __getitem__(self, key: int) -> Value:
        if not (self._complete or key in self._decoded) and (row := self._table.get(self._txn, key)) is not None:
            self._decoded[key] = row
        return self._decoded[key]

    def __iter__(self) -> Iterator[int]:
        return iter(self.all())

    def __len__(self) -> int:
        return len(self.all())


class StoredMap:
    """A view of all of a map's stores at one instant. Nothing is read until it is asked for.

    The `Rows` and `mapper_state` are as stored. A removal reaches the mapper last, so they may name images that ingest
    has deleted. `models`, `order`, `remaining` and `members` leave those out, and so every reader's counts agree.
    """

    def __init__(self, folder: MapFolder, views: Mapping[str, Transaction]) -> None:
        self.folder, self._views = folder, views
        self.ingest, self.mapping = self.txn("ingest"), self.txn("mapping")
        self.photos = Rows(tables.PHOTOS, self.ingest)
        self.streams = Rows(tables.STREAMS, self.ingest)
        self.placements = Rows(tables.PLACEMENTS, self.mapping)
        self.calibrations = Rows(tables.CALIBRATIONS, self.mapping)
        self.observations = Rows(tables.OBSERVATIONS, self.mapping)
        self._progress: dict[str, tables.Progress] = {}

    @classmethod
    @contextmanager
    def open(cls, folder: MapFolder) -> Iterator[Self]:
        """View the map for the length of a `with` block. Keep it short: writers cannot reuse pages meanwhile."""
        stores = {}
        for node in tables.PIPELINE:
            with suppress(CovimapError):  # a map that has lost its features can still be exported
                stores[node] = open_reader(folder.store(node))
        with reading_at_one_instant(stores) as views:
            yield cls(folder, views)

    def txn(self, node: str) -> Transaction:
        """Return the view of a node's store. Raise CovimapError, with the cause, if that could not be opened."""
        if node not in self._views:
            open_reader(self.folder.store(node))
            raise CovimapError(f"{self.folder.store(node)}: cannot open this part of the map; try again")
        return self._views[node]

    # The pipeline.

    @cached_property
    def running(self) -> bool:
        return self.folder.sockets() is not None

    def progress(self, node: str) -> tables.Progress:
        if node not in self._progress:
            self._progress[node] = tables.read_progress(self.txn(node))
        return self._progress[node]

    def counter(self, node: str, name: str) -> int:
        return self.progress(node).counters.get(name, 0)

    @property
    def image_count(self) -> int:
        """The number of photos and frames that were accepted and not removed."""
        return self.counter("ingest", "images") - self.counter("ingest", "removed")

    def backlog(self, node: str = "mapping") -> int:
        """Return the number of accepted images that a node has yet to finish."""
        return self.counter("ingest", "images") - self.counter(node, "images")

    def barrier(self, node: str) -> int:
        """Return the last barrier of the photo lane that a node has passed. The mapper refines the map at each."""
        return self.progress(node).barriers.get(PHOTO_LANE, 0)

    def stream_progress(self, stream: int) -> tables.StreamProgress:
        return tables.STREAM_PROGRESS.get(self.mapping, stream) or tables.StreamProgress()

    def is_stream_mapped(self, stream: int) -> bool:
        """Return whether a stream has ended, and the mapper has taken in its last frame."""
        return self.streams[stream].ended and self.stream_progress(stream).index + 1 >= self.streams[stream].next_index

    # The reconstruction, as stored.

    @cached_property
    def mapper_state(self) -> tables.MapperState:
        return tables.MAPPER.get(self.mapping) or tables.MapperState()

    @cached_property
    def frame_poses(self) -> dict[tuple[int, ...], tables.FramePose]:
        """The poses of frames that were tracked but not described, by stream and index."""
        return dict(tables.FRAME_POSES.items(self.mapping))

    @cached_property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        return read_points(self.mapping)

    def point_positions(self, points: np.ndarray) -> np.ndarray:
        """Return the positions (n, 3) of these points (n,), reading only the blocks that hold them."""
        xyz = np.zeros((len(points), 3))
        blocks, rows = np.divmod(points, tables.POINTS_PER_BLOCK)
        order = np.argsort(blocks, kind="stable")
        numbers, starts = np.unique(blocks[order], return_index=True)
        for number, within in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False):
            block = tables.POINTS.get(self.mapping, number)
            assert block is not None
            xyz[within] = block.xyz[rows[within]]
        return xyz

    # The reconstruction, without what is being removed.

    @cached_property
    def removed(self) -> dict[int, tables.Placement]:
        """The images that ingest has deleted and the mapper still holds. Their tombstones are in the nodes' logs."""
        if not self.counter("ingest", "removed"):
            return {}
        records = (record for node in tables.PIPELINE[:-1] for _, record in tables.LOG.items(self.txn(node)))
        images = (record.image for record in records if isinstance(record, Tombstone))
        return {image: self.placements[image] for image in images if image in self.placements}

    @cached_property
    def removed_frames(self) -> Counter[int]:
        """The number of frame poses that the mapper still holds of removed streams, by their anchor image."""
        streams = (stream for (stream,) in tables.STREAM_PROGRESS.keys(self.mapping) if stream not in self.streams)
        keys = (key for stream in streams for key in tables.FRAME_POSES.keys(self.mapping, stream))
        return Counter(pose.anchor for key in keys if (pose := tables.FRAME_POSES.get(self.mapping, *key)))

    def is_being_removed(self, name: str) -> bool:
        """Return whether an image of this name was removed, and the map has not been refined since."""
        return (tables.REMOVALS.get(self.ingest, *name_key(name)) or 0) > self.barrier("mapping")

    @cached_property
    def models(self) -> dict[int, tables.ModelSummary]:
        """The summary of each model by the mapper's id, largest first. For exact `points`, use `count_points`."""
        models = {model: replace(summary) for model, summary in self.mapper_state.models.items()}
        for anchor, frames in self.removed_frames.items():
            if (placement := self.placements.get(anchor)) and placement.model in models:
                models[placement.model].images -= frames
        for placement in self.removed.values():
            if placement.model in models:
                models[placement.model].images -= 1
                models[placement.model].keyframes -= placement.keyframe
        for model in models.keys() & self._shrinking:
            rows = tables.PLACEMENTS.items(self.mapping)  # only as far as the first image that stays
            if not any(placement.model == model and image not in self.removed for (image,), placement in rows):
                del models[model]
        return {model: models[model] for model in model_order(tables.MapperState(models))}

    @cached_property
    def _shrinking(self) -> set[int]:
        return {placement.model for placement in self.removed.values()}

    @cached_property
    def order(self) -> list[int]:
        """The mapper's model ids, largest first. Users know a model by its index here."""
        return list(self.models)

    def model_number(self, image: int) -> int | None:
        """Return the number that an export gives to an image's model, or None if the image has no pose."""
        placement = self.placements.get(image)
        return self.order.index(placement.model) if placement and placement.model in self.models else None

    @cached_property
    def remaining(self) -> dict[int, tables.Placement]:
        """The placement of each image that ingest still holds, with or without a pose."""
        photos = self.photos.all()
        return {image: placement for image, placement in self.placements.all().items() if image in photos}

    @cached_property
    def members(self) -> dict[int, list[int]]:
        """The registered images of each model, largest model first."""
        members: dict[int, list[int]] = {model: [] for model in self.order}
        for image, placement in self.remaining.items():
            if placement.model in members:
                members[placement.model].append(image)
        return {model: images for model, images in members.items() if images}

    @cached_property
    def pairs_by_model(self) -> dict[int, list[tuple[int, int]]]:
        """The verified pairs that have an image in each model."""
        placements, found = self.remaining, defaultdict(list)
        for first, second in tables.PAIRS.keys(self.txn("matching")):
            if first in placements and second in placements:
                for model in {placements[first].model, placements[second].model}:
                    found[model].append((first, second))
        return found

    @cached_property
    def withheld(self) -> set[tuple[int, int]]:
        return set(self.mapper_state.withheld)

    def point_ids(self, model: int) -> np.ndarray:
        """Return the rising ids (n,) of the points that at least two of a model's images see."""
        seen = np.concatenate([self.observations[image].points for image in self.members[model]])
        return np.flatnonzero(np.bincount(seen) >= 2).astype(seen.dtype)

    def count_points(self, model: int) -> int:
        """Return the number of a model's points. While it is losing images, this reads all its observations."""
        return len(self.point_ids(model)) if model in self._shrinking else self.models[model].points


def open_stores(folder: MapFolder) -> dict[str, Store]:
    """Open every node's store. A process that views a map often holds these, so that no view has to open the files."""
    return {node: open_reader(folder.store(node)) for node in tables.PIPELINE}


def model_order(state: tables.MapperState) -> list[int]:
    """Return the mapper's model ids, largest model first."""
    return sorted(state.models, key=lambda model: (-state.models[model].images, model))


def read_points(txn: Transaction) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions (n, 3) and colours (n, 3) of all the mapper's point slots, used or not."""
    blocks = tables.POINTS.by_id(txn)
    size = tables.POINTS_PER_BLOCK
    count = (max(blocks, default=-1) + 1) * size
    xyz, colours = np.zeros((count, 3)), np.zeros((count, 3), np.uint8)
    for number, block in blocks.items():
        rows = slice(number * size, number * size + len(block.xyz))
        xyz[rows], colours[rows] = block.xyz, block.colours
    return xyz, colours


def read_features(extraction: Transaction, image: int) -> Features | None:
    """Return the keypoints and descriptors that an image got as it came in, or None if it has none."""
    keypoints, descriptors = tables.KEYPOINTS.get(extraction, image), tables.DESCRIPTORS.get(extraction, image)
    return None if keypoints is None or descriptors is None else Features(keypoints, descriptors)
