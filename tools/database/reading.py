"""Read a COLMAP database. pycolmap would open it for writing, and migrate it."""

import os
import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.features.extraction import noise_of
from covimap.protocol.cameras import MODELS, Camera
from covimap.protocol.errors import CovimapError
from covimap.protocol.poses import GivenPose
from covimap.protocol.rigs import RigSlot, Sensor

_MODELS = dict(zip((0, 1, 2, 3, 4, 5, 6, 17), MODELS, strict=True))  # by COLMAP's number
_PAIR_BASE = 2**31 - 1
_UNVERIFIED = (0, 1, 7)  # undefined, degenerate, watermark
_EXTRACTED_SIDE_PX = 3200  # COLMAP reduces a larger image to this
_SCALE_PER_NOISE = 2.5  # of the keypoints that covimap writes


@dataclass(frozen=True)
class DatabaseCamera:
    """A camera whose intrinsics are `held` is not calibrated."""

    id: int
    camera: Camera
    width: int
    height: int
    focal_known: bool
    held: bool = False

    @property
    def is_calibrated(self) -> bool:
        """Whether its parameters say more than a focal length does."""
        named = self.camera.named()
        centred = (named.get("cx"), named.get("cy")) == (self.width / 2, self.height / 2)
        return self.focal_known and (not centred or any(value for name, value in named.items() if name[0] in "kp"))


@dataclass(frozen=True)
class DatabaseImage:
    """Keypoints (n, 2) and their noise (n,), in the pixels as stored: COLMAP ignores EXIF orientation."""

    id: int
    name: str
    camera: DatabaseCamera
    xy: np.ndarray
    noise: np.ndarray
    pose: GivenPose | None = None
    rig_id: int | None = None
    frame_id: int | None = None
    slot: RigSlot | None = None  # if its rig has several cameras


class MatchedKeypoints(NamedTuple):
    """By image, the `rows` of its keypoints that have a match, and its `pairs` with earlier images in rows of those."""

    rows: list[np.ndarray]
    pairs: Mapping[int, Mapping[tuple[int, int], np.ndarray]]


@dataclass(frozen=True)
class Database:
    """Images in the order of their names. Verified matches (n, 2) are by the later and the earlier image's row."""

    images: list[DatabaseImage]
    pairs: dict[tuple[int, int], np.ndarray]

    @cached_property
    def matched(self) -> MatchedKeypoints:
        """A keypoint with two orientations is listed twice. The first stands for both."""
        used = [np.zeros(len(image.xy), bool) for image in self.images]
        for pair, matches in self.pairs.items():
            for side, image in enumerate(pair):
                used[image][matches[:, side]] = True
        features, renumbered = [], []
        for entry, matched in zip(self.images, used, strict=True):
            rows = np.flatnonzero(matched)
            _, first, place = np.unique(entry.xy[rows].view(np.int64).ravel(), return_index=True, return_inverse=True)
            features.append(rows[first])
            renumbered.append(np.zeros(len(matched), np.int64))
            renumbered[-1][rows] = place
        pairs = defaultdict[int, dict[tuple[int, int], np.ndarray]](dict)
        for (later, earlier), matches in sorted(self.pairs.items()):
            rows = np.column_stack([renumbered[later][matches[:, 0]], renumbered[earlier][matches[:, 1]]])
            for side in range(2):
                rows = rows[np.unique(rows[:, side], return_index=True)[1]]
            pairs[later][later, earlier] = rows
        return MatchedKeypoints(features, pairs)


def keypoint_rows(xy: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return keypoints as a database holds them. They have no orientation, and their scale stands for their noise."""
    return np.column_stack([xy, _SCALE_PER_NOISE * noise, np.zeros(len(xy))]).astype(np.float32)


def connect(path: Path) -> sqlite3.Connection:
    path.open("rb").close()
    # Without a journal beside it the file is whole, and SQLite need not make one in a folder that may be read-only.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    connection = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)
    connection.text_factory = os.fsdecode
    return connection


def read_database(
    path: Path, names: Collection[str] | None = None, *, need_pairs: bool = True, all_listed: bool = True
) -> Database:
    """Read all the images, or those with these `names`. If `all_listed`, the database must have each of those."""
    wanted = None if names is None else set(names)
    try:
        with closing(connect(path)) as connection:
            found = _images(connection, dict(_cameras(connection)))
            images = {image.id: image for image in found if wanted is None or image.name in wanted}
            pairs = dict(_pairs(connection, images))
    except OSError as error:
        raise CovimapError(f"{path}: cannot read the database: {error.strerror}") from None
    except (sqlite3.Error, KeyError, TypeError, ValueError) as error:
        raise CovimapError(f"{path}: not a usable COLMAP database: {error}") from None
    if all_listed and (lacking := (wanted or set()) - {image.name for image in images.values()}):
        raise CovimapError(f"{path}: the database has no image {min(lacking)}, which the list names")
    if need_pairs and not pairs:
        raise CovimapError(f"{path}: the database has no verified matches; run one of COLMAP's matchers on it first")
    return Database(list(images.values()), pairs)


def _cameras(connection: sqlite3.Connection) -> Iterator[tuple[int, DatabaseCamera]]:
    columns = "camera_id, model, width, height, params, prior_focal_length"
    for number, model, width, height, params, known in connection.execute(f"SELECT {columns} FROM cameras"):
        if model not in _MODELS:
            raise ValueError(f"camera {number} has COLMAP's model number {model}; use one of {', '.join(MODELS)}")
        camera = Camera(_MODELS[model], tuple(np.frombuffer(params, "<f8").tolist()))
        if not camera.params:
            raise ValueError(f"camera {number} has no parameters")
        yield number, DatabaseCamera(number, camera, width, height, bool(known))


def _images(connection: sqlite3.Connection, cameras: dict[int, DatabaseCamera]) -> Iterator[DatabaseImage]:
    query = (
        "SELECT image_id, name, camera_id, cols, data FROM images LEFT JOIN keypoints USING (image_id) ORDER BY name"
    )
    frames = _frames(connection)
    for number, name, camera, columns, data in connection.execute(query):
        rows = np.frombuffer(data or b"", "<f4").reshape(-1, columns or 2)
        if camera not in cameras or rows.shape[1] < 2 or not np.isfinite(rows).all():
            raise ValueError(f"{name} has no camera, or keypoints that are not positions")
        if columns == 6:  # an affine shape
            scales = np.sqrt(np.abs(rows[:, 2] * rows[:, 5] - rows[:, 3] * rows[:, 4]))
        else:
            scales = rows[:, 2] if columns == 4 else np.ones(len(rows), np.float32)
        known = cameras[camera]
        reduction = max(known.width, known.height, _EXTRACTED_SIDE_PX) / _EXTRACTED_SIDE_PX
        noise = reduction * noise_of(scales / reduction)
        if columns == 4 and not rows[:, 3].any():  # see `keypoint_rows`
            noise = np.maximum(scales / _SCALE_PER_NOISE, 1)
        keypoints = np.ascontiguousarray(rows[:, :2]), noise.astype(np.float32)
        yield DatabaseImage(number, name, known, *keypoints, None, *frames.get(number, ()))


def _frames(connection: sqlite3.Connection) -> dict[int, tuple[int, int, RigSlot | None]]:
    """Return each image's rig, frame and slot. A database from before COLMAP 3.12 has none."""
    from scipy.spatial.transform import Rotation

    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'frame_data'").fetchone():
        return {}
    cameras = {
        rig: {first: np.eye(3, 4)} for rig, first in connection.execute("SELECT rig_id, ref_sensor_id FROM rigs")
    }
    query = "SELECT rig_id, sensor_id, sensor_from_rig FROM rig_sensors WHERE sensor_type = 0 ORDER BY sensor_id"
    for rig, camera, data in connection.execute(query):
        cameras[rig][camera] = np.zeros((0, 4))
        if len(pose := np.frombuffer(data or b"", "<f8")):
            rotation = Rotation.from_quat(pose[:4], scalar_first=True).as_matrix()
            cameras[rig][camera] = np.column_stack([rotation, pose[4:]])
    sensors = {
        camera: Sensor(f"camera {camera}", f"rig {rig}", number, tuple(pose.ravel().tolist()) * known)
        for rig, own in cameras.items()
        if len(own) > 1
        for known in [all(map(len, own.values()))]
        for number, (camera, pose) in enumerate(own.items())
    }
    query = (
        "SELECT data_id, sensor_id, rig_id, frame_id FROM frame_data JOIN frames USING (frame_id) WHERE sensor_type = 0"
    )
    return {
        image: (rig, frame, RigSlot(sensors[camera], str(frame)) if camera in sensors else None)
        for image, camera, rig, frame in connection.execute(query)
    }


def _pairs(
    connection: sqlite3.Connection, images: dict[int, DatabaseImage]
) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    rows = {number: row for row, number in enumerate(images)}
    query = f"SELECT pair_id, data FROM two_view_geometries WHERE rows > 0 AND config NOT IN {_UNVERIFIED}"
    for pair, data in connection.execute(query):
        first, second = divmod(pair, _PAIR_BASE)
        if first == second or first not in rows or second not in rows:  # deleting an image leaves its pairs
            continue
        matches = np.frombuffer(data, "<u4").reshape(-1, 2).astype(np.int64)
        if (matches >= (len(images[first].xy), len(images[second].xy))).any():
            raise ValueError(f"a match of {images[first].name} and {images[second].name} names no keypoint")
        if rows[first] > rows[second]:
            yield (rows[first], rows[second]), matches
        else:
            yield (rows[second], rows[first]), matches[:, ::-1]
