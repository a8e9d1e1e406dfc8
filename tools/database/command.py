"""`covimap map-database`."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numpy as np

from covimap.launch.schema import Launch
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.stored.exports.colmap import write_colmap
from covimap.nodes.stored.exports.formats import Format
from covimap.nodes.stored.exports.publishing import check_target, publishing
from covimap.protocol.errors import CovimapError
from covimap.protocol.plurals import count
from covimap.protocol.status import step_failures
from covimap.tools.database.mapping import map_database, models_of
from covimap.tools.database.reading import DatabaseImage, read_database
from covimap.tools.terminal.reports import print_json, say

_SAY_EVERY = 100  # images
_GREY = 128
_READING = cv2.IMREAD_REDUCED_COLOR_4 | cv2.IMREAD_IGNORE_ORIENTATION


def run(path: Path, out: Path, images: Path | None, launch: Launch, *, fixed_cameras: bool, as_json: bool) -> None:
    if images is not None and not images.is_dir():
        raise CovimapError(f"{images}: no such folder of images")
    check_target(out)
    database, taken = read_database(path), itertools.count(1)

    def say_progress(mapper: Mapper) -> None:
        if (done := next(taken)) % _SAY_EVERY == 0:
            say(f"{done} of {len(database.images)} mapped; {done - len(mapper.scene.pending)} registered")

    aside = ThreadPoolExecutor(1)
    try:
        pending = [aside.submit(_colours, images, image) for image in database.images]
        colours = (future.result() for future in pending)
        mapper = map_database(database, colours, launch.mapping, fixed_cameras=fixed_cameras, on_image=say_progress)
    finally:
        aside.shutdown(cancel_futures=True)
    models = models_of(mapper.scene, database)
    counts = {
        "images": len(database.images),
        "registered": sum(len(model.images) for model in models),
        "models": len(models),
        "points": sum(len(model.xyz) for model in models),
        "keyframes": int(mapper.scene.arrays.keyframe.sum()),
        "pairs_verified": len(database.pairs),
    } | {event: mapper.events[event] for event in ("loops_closed", "merges")}
    failures = step_failures(("mapping", failure) for failure in mapper.containment.failures.values())
    if models:
        with publishing(out, Format.COLMAP) as staging:
            for number, model in enumerate(models):
                write_colmap(model, staging / "sparse" / str(number), text=False)
        made = count(len(models), "model")
        say(f"{counts['registered']} of {count(counts['images'], 'image')} registered in {made}; exported to {out}")
    if as_json:
        print_json(counts, failures=failures)
    if not models:
        raise CovimapError(f"{path}: no model could be made: no pair has enough matches with parallax")


def _colours(folder: Path | None, image: DatabaseImage) -> np.ndarray:
    """Of each keypoint; grey without a picture."""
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
