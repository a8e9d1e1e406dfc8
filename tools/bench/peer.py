"""covimap and COLMAP on the same input, one after the other."""

import json
import shutil
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pycolmap

from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading
from covimap.protocol.tables import KEYPOINTS, PAIRS
from covimap.tools.bench.datasets import DataSet, write_video
from covimap.tools.bench.running import COMMAND, Measured, measure, require_no_failures, run

_VERIFIED_INLIERS = 15, 100
_PATIENCE = 1.1  # the second of COLMAP's mappers is stopped at this multiple of the first's time


@dataclass(frozen=True)
class Case:
    """`matcher` is the fastest of COLMAP's that the input allows. With `mapper_alone`, ours also gets its matches.

    With `best`, covimap also runs at that quality, and both of COLMAP's mappers finish, to count their points.
    """

    matcher: str
    mapper_alone: bool = False
    frames: int | None = None
    best: bool = False


CASES = {
    "castle": Case("exhaustive", mapper_alone=True, best=True),
    "rtk": Case("spatial", best=True),
    "office-loop": Case("sequential"),
    "kitti-07": Case("sequential", mapper_alone=True),
    "kitchen": Case("sequential", frames=200),
    "seneca": Case("spatial", mapper_alone=True, best=True),
    "kitti-00": Case("sequential"),
}


@dataclass(frozen=True)
class Result:
    """`stages` are COLMAP's in seconds on the clock, and ours, which overlap, in processor seconds.

    `recall` is on COLMAP's rows, and says how many of the pairs that it verified covimap has verified too.
    """

    name: str
    program: str
    seconds: float
    processor_s: float
    stages: dict[str, float]
    peak_mb: float
    features: int
    pairs: int
    registered: str
    accuracy: str
    recall: str = ""


def compare(dataset: DataSet, case: Case, work: Path) -> Iterator[Result]:
    work.mkdir(parents=True)
    name, (source, *flags) = dataset.folder.name, dataset.arguments()
    images = _frames(dataset, case, work / "frames") if dataset.video else Path(source)
    if case.frames:
        pixels = (frame.to_ndarray(format="rgb24") for frame in islice(dataset.frames(), case.frames))
        source = str(write_video(work / f"{name}.mp4", pixels, lossless=True))

    run(source, *flags, "--map", work / "warm.map")  # so that kernels are compiled, and files are in memory for both
    for quality in ("default", "best")[: 1 + case.best]:
        folder, program = work / f"{quality}.map", "covimap" if quality == "default" else f"covimap {quality}"
        options = "--quality", quality, "--no-position-priors"
        done = run(source, *flags, *options, "--map", folder, "--export", work / quality)
        with reading(MapFolder.open(folder).store("extraction")) as txn:
            features = round(np.mean([len(row.xy) for _, row in KEYPOINTS.items(txn)]))
        pairs, scores = done.status["pairs_tried"], _score(dataset, work / quality / "sparse")
        cost = done.seconds, done.processor_s, done.status["busy_seconds"], done.peak_mb
        yield Result(name, program, *cost, features, pairs, *scores)

    def colmap(stage: str, database: Path, limit_s: float | None = None) -> Measured:
        words = [
            sys.executable,
            "-m",
            "covimap.tools.bench.colmap",
            stage,
            database,
            images,
            flags[-1] if flags else "",
        ]
        whole = measure(words, limit_s)
        return Measured(whole.output, float(whole.output or whole.seconds), whole.peak_mb, whole.processor_s)

    database, limit_s = work / "matches.db", None
    front = {stage: colmap(stage, database) for stage in ("features", case.matcher)}
    with closing(sqlite3.connect(database)) as rows:
        query = "SELECT CAST(AVG(rows) AS INT), (SELECT COUNT(*) FROM matches) FROM keypoints"
        features, pairs = rows.execute(query).fetchone()
    recall = "" if dataset.video else _recall(MapFolder.open(work / "default.map"), database)
    for mapper in ("global", "incremental"):
        mapped = colmap(mapper, Path(shutil.copy(database, work / f"{mapper}.db")), limit_s)
        limit_s = None if case.mapper_alone or case.best else _PATIENCE * mapped.seconds
        stages = {stage: part.seconds for stage, part in (front | {"mapping": mapped}).items()}
        peak_mb = max(part.peak_mb for part in (*front.values(), mapped))
        scores = _score(dataset, work / mapper) if mapped.output else ("stopped", "")
        cost = sum(stages.values()), sum(part.processor_s for part in (*front.values(), mapped)), stages, peak_mb
        yield Result(name, f"COLMAP {mapper}", *cost, features, pairs, *scores, recall)

    if case.mapper_alone:
        words = [COMMAND, "map-database", database, "--images", images, "--export", work / "alone", "--json"]
        alone = measure(words + ["--fixed-cameras"] * bool(flags))
        require_no_failures(json.loads(alone.output)["failures"])
        pairs, scores = json.loads(alone.output)["pairs_verified"], _score(dataset, work / "alone" / "sparse")
        cost = alone.seconds, alone.processor_s, {}, alone.peak_mb
        yield Result(name, "covimap map-database", *cost, features, pairs, *scores)


def ratios(results: list[Result]) -> Iterator[tuple[str, str, float]]:
    """How many times faster covimap is: than the faster COLMAP, and mapper against incremental mapper."""
    for name in dict.fromkeys(result.name for result in results):
        by = {result.program: result for result in results if result.name == name}
        theirs = min(by["COLMAP global"].seconds, by["COLMAP incremental"].seconds)
        yield name, "whole command", theirs / by["covimap"].seconds
        used_s = min(by["COLMAP global"].processor_s, by["COLMAP incremental"].processor_s)
        yield name, "in processor time", used_s / by["covimap"].processor_s
        if best := by.get("covimap best"):
            yield name, "at the best quality", theirs / best.seconds
        if alone := by.get("covimap map-database"):
            yield name, "mapper alone", by["COLMAP incremental"].stages["mapping"] / alone.seconds


def _recall(folder: MapFolder, database: Path) -> str:
    """Return how many of COLMAP's verified pairs, and of its strong ones, the map has verified too."""
    with StoredMap.open(folder) as stored:
        verified = (key for key, pair in PAIRS.items(stored.txn("matching")) if len(pair.matches))
        ours = {frozenset(stored.photos[image].name for image in key) for key in verified}
    with closing(sqlite3.connect(database)) as rows:
        names = dict(rows.execute("SELECT image_id, name FROM images"))
        inliers = rows.execute("SELECT pair_id, rows FROM two_view_geometries").fetchall()
    shares = []
    for least in _VERIFIED_INLIERS:
        ids = (pycolmap.pair_id_to_image_pair(pair) for pair, count in inliers if count >= least)
        theirs = {frozenset(names[image] for image in pair) for pair in ids}
        shares.append(f"{len(ours & theirs)} of {len(theirs)} with {least} inliers")
    return ", ".join(shares)


def _frames(dataset: DataSet, case: Case, folder: Path) -> Path:
    """COLMAP reads no video, and is not charged for this."""
    folder.mkdir()
    for index, frame in enumerate(islice(dataset.frames(), case.frames)):
        frame.to_image().save(folder / f"{index:06d}.png", compress_level=1)
    return folder


def _score(dataset: DataSet, sparse: Path) -> tuple[str, str]:
    """The sizes of the models, and the accuracy of the largest."""
    models = sorted(map(pycolmap.Reconstruction, sparse.glob("[0-9]*")), key=lambda model: -model.num_reg_images())
    if not models:
        return "0", ""
    poses = {image.name: image.cam_from_world().matrix() for image in models[0].images.values() if image.has_pose}
    models[0].update_point_3d_errors()
    error, points = f"{models[0].compute_mean_reprojection_error():.2f} px", f"{models[0].num_points3D():,} points"
    accuracy = filter(None, (str(dataset.score(poses)), error, points))
    return " + ".join(str(model.num_reg_images()) for model in models), ", ".join(accuracy)
