"""Read a COLMAP database. pycolmap would open it for writing, and migrate it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from covimap.protocol.cameras import MODELS, Camera
from covimap.protocol.errors import CovimapError

_MODELS = dict(zip((0, 1, 2, 3, 4, 5, 6, 17), MODELS, strict=True))  # by COLMAP's number
_PAIR_BASE = 2**31 - 1
_UNVERIFIED = (0, 1, 7)  # undefined, degenerate, watermark


@dataclass(frozen=True)
class DatabaseCamera:
    id: int
    camera: Camera
    width: int
    height: int
    focal_known: bool


@dataclass(frozen=True)
class DatabaseImage:
    """Keypoints (n, 2) and their scales (n,), in the pixels as stored: COLMAP ignores EXIF orientation."""

    name: str
    camera: DatabaseCamera
    xy: np.ndarray
    scales: np.ndarray


@dataclass(frozen=True)
class Database:
    """Images in the order of their names. Verified matches (n, 2) are by the later and the earlier image's row."""

    images: list[DatabaseImage]
    pairs: dict[tuple[int, int], np.ndarray]


def read_database(path: Path) -> Database:
    try:
        path.open("rb").close()
        # Without a journal beside it the file is whole, and SQLite need not make one in a folder that may be read-only.
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as connection:
            connection.text_factory = os.fsdecode
            images = dict(_images(connection, dict(_cameras(connection))))
            pairs = dict(_pairs(connection, images))
    except OSError as error:
        raise CovimapError(f"{path}: cannot read the database: {error.strerror}") from None
    except (sqlite3.Error, TypeError, ValueError) as error:
        raise CovimapError(f"{path}: not a usable COLMAP database: {error}") from None
    if not pairs:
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


def _images(connection: sqlite3.Connection, cameras: dict[int, DatabaseCamera]) -> Iterator[tuple[int, DatabaseImage]]:
    query = (
        "SELECT image_id, name, camera_id, cols, data FROM images LEFT JOIN keypoints USING (image_id) ORDER BY name"
    )
    for number, name, camera, columns, data in connection.execute(query):
        rows = np.frombuffer(data or b"", "<f4").reshape(-1, columns or 2)
        if camera not in cameras or rows.shape[1] < 2 or not np.isfinite(rows).all():
            raise ValueError(f"{name} has no camera, or keypoints that are not positions")
        if columns == 6:  # an affine shape
            scales = np.sqrt(np.abs(rows[:, 2] * rows[:, 5] - rows[:, 3] * rows[:, 4]))
        else:
            scales = rows[:, 2] if columns == 4 else np.ones(len(rows), np.float32)
        yield number, DatabaseImage(name, cameras[camera], np.ascontiguousarray(rows[:, :2]), scales)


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
