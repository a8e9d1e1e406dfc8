"""The images that variations are drawn from, and the features and matches that are kept between them."""

import io
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from msgspec.structs import replace
from PIL import Image

from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.matching.rematching.pairs import of_the_scene, options_for
from covimap.nodes.stored.reader import model_order
from covimap.protocol import tables
from covimap.protocol.cameras import turn_rotation
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import FeatureKind, Features, Frame, Pair
from covimap.protocol.store import reading
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.running import run

Kept = TypeVar("Kept")
Memo = dict[tuple[object, ...], Any]
REDUCTION = 2


@dataclass(frozen=True)
class Shot:
    """A photo or a described frame. `pose` is its upright `cam_from_world` in the map of its whole set, if it has one.

    `features` are those of that map, and `attached` (n, 2) is where it found features that move with the camera.
    """

    photo: tables.Photo
    file: Path | None = None
    features: Features | None = None
    pose: np.ndarray | None = None
    mask: bytes = b""
    attached: np.ndarray | None = None


@dataclass
class ImageSet:
    """A set's `shots` in their order, a video's `frames` by index, and unrelated photos to mix with them."""

    name: str
    shots: list[Shot]
    frames: list[Frame] = field(default_factory=list)
    strangers: list[Path] = field(default_factory=list)
    pairs: dict[tuple[str, str], Pair] = field(default_factory=dict)
    memo: Memo = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._recent = lru_cache(64)(lambda name: Memo())  # for low-contrast features, which are too large to keep

    @classmethod
    def read(cls, dataset: DataSet, work: Path, strangers: Path) -> "ImageSet":
        """Read the set's map and its earlier matches from `work`. The first time, map the set with the real command."""
        name, masks = dataset.folder.name, dataset.folder / "masks"
        if not (path := work / f"{name}.map").exists():
            run(*dataset.arguments(), *["--masks", masks] * masks.is_dir(), "--map", path)
        shots, frames = _read_shots(MapFolder.open(path))
        file = work / f"{name}.matches"
        kept: tuple[Any, Any] = pickle.loads(file.read_bytes()) if file.exists() else ({}, {})
        return cls(name, shots, frames, sorted(strangers.rglob("*.jpg")), *kept)

    def save(self, work: Path) -> None:
        (partial := work / f"{self.name}.partial").write_bytes(pickle.dumps((self.pairs, self.memo)))
        partial.replace(work / f"{self.name}.matches")

    def remembered(self, key: tuple[object, ...], make: Callable[[], Kept]) -> Kept:
        if key not in self.memo:
            self.memo[key] = make()
        return self.memo[key]

    def stranger(self, number: int) -> Shot:
        file = self.strangers[number]
        return Shot(inspect(file.read_bytes(), f"stranger/{file.name}", "", None), file)

    def features(self, shot: Shot, kind: FeatureKind, *, reduced: bool) -> Features:
        """Return a shot's features of one kind, extracted anew if its picture is to be `reduced`."""
        if shot.features is not None and (shot.file is None or (kind == "first" and not reduced)):
            return shot.features
        kept = self.memo if kind == "first" else self._recent(shot.photo.name)
        if (key := (shot.photo.name, kind, reduced)) not in kept:
            kept[key] = _extract(shot, kind, REDUCTION if reduced else 1)
        return kept[key]


def _read_shots(folder: MapFolder) -> tuple[list[Shot], list[Frame]]:
    with reading(folder.store("ingest")) as txn:
        photos, masks = tables.PHOTOS.by_id(txn), tables.MASKS.by_id(txn)
        frames = [frame for _, frame in tables.FRAMES.items(txn)]
    with reading(folder.store("extraction")) as txn:
        keypoints, descriptors = tables.KEYPOINTS.by_id(txn), tables.DESCRIPTORS.by_id(txn)
        attached = tables.CAMERA_FIXED.by_id(txn)
    with reading(folder.store("mapping")) as txn:
        placements, order = tables.PLACEMENTS.by_id(txn), model_order(tables.MAPPER.get(txn) or tables.MapperState())
    shots = []
    for image, photo in photos.items():
        if image in placements and placements[image].model == order[0]:
            pose = turn_rotation(-photo.turns) @ np.reshape(placements[image].cam_from_world, (3, 4))
            features, file = Features(keypoints[image], descriptors[image]), folder.original(photo.digest)
            shots.append(Shot(photo, file, features, pose, masks.get(image, b""), attached.get(image)))
    return shots, frames


def _extract(shot: Shot, kind: FeatureKind, reduction: int) -> Features:
    assert shot.file is not None
    photo, data, options = shot.photo, shot.file.read_bytes(), ExtractionOptions()
    if reduction > 1:
        small = Image.fromarray(Picture(data).pixels(1.0)).resize(
            (photo.width // reduction, photo.height // reduction), Image.Resampling.LANCZOS
        )
        small.save(file := io.BytesIO(), "JPEG", quality=90)
        data = file.getvalue()
    if photo.frame:
        options = replace(options, max_features=options.frame_features, megapixels=options.frame_megapixels)
    options = options if kind == "first" else options_for(kind, options, frame=photo.frame is not None)
    features = extract(data, options, shot.mask)
    if shot.attached is None or shot.features is None:
        return features
    scene, diagonal = shot.features.keypoints.xy / reduction, math.hypot(photo.width, photo.height) / reduction
    return of_the_scene(features, scene, shot.attached / reduction, diagonal)
