"""The colours of a database's keypoints, which are read from the images while the mapper works."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from covimap.protocol.errors import CovimapError
from covimap.tools.database.reading import Database, DatabaseImage
from covimap.tools.terminal.reports import say

_GREY = 128
_READING = cv2.IMREAD_REDUCED_COLOR_4 | cv2.IMREAD_IGNORE_ORIENTATION


@contextmanager
def read_colours(folder: Path | None, database: Database) -> Iterator[Iterator[np.ndarray]]:
    """Yield RGB (n, 3) for each image's keypoints, in turn. They are grey without a picture."""
    if folder is not None and not folder.is_dir():
        raise CovimapError(f"{folder}: no such folder of images")
    aside = ThreadPoolExecutor(1)
    try:
        yield aside.map(partial(_colours, folder), database.images)
    finally:
        aside.shutdown(cancel_futures=True)


def _colours(folder: Path | None, image: DatabaseImage) -> np.ndarray:
    if folder is not None:
        try:
            bgr = cv2.imdecode(np.fromfile(folder / image.name, np.uint8), _READING)
        except (OSError, cv2.error):
            bgr = None
        if bgr is not None:
            size = np.array(bgr.shape[1::-1])
            column, row = (
                np.clip(image.xy * size / (image.camera.width, image.camera.height), 0, size - 1).astype(int).T
            )
            return bgr[row, column, ::-1]
        say(f"{folder / image.name}: cannot be read, so its points are grey")
    return np.full((len(image.xy), 3), _GREY, np.uint8)
