"""Measure what each part of the method contributes. Every function yields rows of case, setting and result."""

import time
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from covimap.launch.schema import Launch
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.repair.loops import covisibility
from covimap.nodes.sfm.retrieval.describer import create_describer
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.replay import (
    Collected,
    collect,
    launch,
    map_all,
    match_all,
    path_error,
    poses_by_model,
    twin_facades,
)
from covimap.tools.synthetic.features import Conditions
from covimap.tools.synthetic.paths import read_trajectory

Rows = Iterator[tuple[str, str, str]]

_DRIVING = Conditions(focal_error=0.005, distortion=-0.002)
_BLOCK_FRAMES = 50
_WITHOUT_PRIORS = Launch().without_position_priors().mapping  # some sets are scored against their GPS
_SELECTIONS: dict[str, dict[str, Any]] = {
    "top 50": {"strategy": "top-k"},
    "covisibility": {},
    "no expansion": {"rounds": 0, "revisit": False},
    "no positions": {"positions": False},
    "no vote": {"vote": False},
    "no revisiting": {"revisit": False},
}


def _shuffled(images: Collected, seed: int) -> Collected:
    return images.reordered(np.random.default_rng(seed).permutation(len(images.photos)))


def _mapped(images: Collected) -> Mapper:
    return map_all(images, match_all(images, Launch()), _WITHOUT_PRIORS)


def _outcome(mapper: Mapper, images: Collected, dataset: DataSet) -> str:
    models = poses_by_model(mapper, images)
    return f"{' + '.join(str(len(model)) for model in models)} registered, {dataset.score(models[0])}"


def selection(data: Path) -> Rows:
    dataset, reference = DataSet(data / "seneca"), None
    images = dataset.described()
    for setting, options in _SELECTIONS.items():
        matching = match_all(images, launch(matching={"selection": options}))
        mapper = map_all(images, matching, _WITHOUT_PRIORS)
        strong = covisibility(mapper.scene, np.arange(len(images.photos))).toarray() >= 30
        reference = strong if reference is None else reference
        pairs = f"{matching.tried} pairs tried, {sum(map(len, matching.steps))} verified"
        found = f"{(strong & reference).sum() / reference.sum():.1%} of {reference.sum() // 2} covisible pairs"
        yield "seneca", setting, f"{pairs}, {found}, {_outcome(mapper, images, dataset)}"
    yield from _shuffles(dataset, images)


def _shuffles(dataset: DataSet, images: Collected) -> Rows:
    for seed in range(1, 6):
        shuffled = _shuffled(images, seed)
        yield dataset.folder.name, f"shuffle {seed}", _outcome(_mapped(shuffled), shuffled, dataset)


def orders(data: Path) -> Rows:
    dataset = DataSet(data / "castle")
    images = dataset.described()
    yield from _shuffles(dataset, images)
    counts: list[int] = []
    sides = [*range(4, 10), *range(19, 25)]
    for setting, ordered, pauses in (
        ("in order", images, []),
        ("in three runs", images, [10, 20]),
        ("two far sides first", images.reordered([*sides, *sorted(set(range(30)) - set(sides))]), [12]),
    ):
        counts.clear()
        matching = match_all(ordered, Launch())
        mapper = map_all(ordered, matching, _WITHOUT_PRIORS, pauses, lambda m: counts.append(len(m.scene.models)))
        yield "castle", setting, f"models at each pause {counts}; " * bool(counts) + _outcome(mapper, ordered, dataset)

    parts = {name: DataSet(data / name).described() for name in ("fountain", "lund", "sacre-coeur")}
    owner = {photo.name: name for name, part in parts.items() for photo in part.photos}
    photos, features = (
        [p for part in parts.values() for p in part.photos],
        [f for part in parts.values() for f in part.features],
    )
    mixed = _shuffled(Collected(photos, features), 1)
    models = [
        f"{len(m)} of {' and '.join(sorted({owner[n] for n in m}))}" for m in poses_by_model(_mapped(mixed), mixed)
    ]
    yield "three scenes", "shuffled into one map", "; ".join(models)


def retrieval(data: Path) -> Rows:
    """Score retrieval. True neighbours have 30 verified matches or, on cabinet, are up to two frames apart."""
    for name in ("castle", "lund", "copr", "cabinet"):
        images = (dataset := DataSet(data / name)).described()
        images.files, count = [data for _, data in dataset.files()], len(images.photos)
        true = np.zeros((count, count), bool)
        for j, i in combinations(range(count), 2):
            true[i, j] = true[j, i] = i - j <= 2 if dataset.video else len(images.pair(i, j, Launch()).matches) >= 30
        for descriptor in ("vlad", "dinov2"):
            describer, started = create_describer(RetrievalOptions(descriptor=descriptor)), time.process_time()
            words = describer.learn(images, range(count))
            vectors = np.array([describer.describe(images, image, words) for image in range(count)])
            ranks = np.argsort(np.argsort(3 * np.eye(count) - vectors @ vectors.T))
            found = (true & (ranks < true.sum(axis=1, keepdims=True))).sum() / true.sum()
            cost = f"{(time.process_time() - started) / count * 1000:.0f} ms an image"
            yield name, descriptor, f"recall {found:.0%}, first five {true[ranks < 5].mean():.0%} true, {cost}"


def keyframes(data: Path) -> Rows:
    dataset = DataSet(data / "kitchen")
    images = _shuffled(dataset.described(), 1)
    mapper = _mapped(images)
    scene = mapper.scene
    model = max(scene.models, key=lambda model: len(scene.images(model)))
    for setting in ("keyframes", "all frames"):
        if setting == "all frames":
            scene.set_keyframes(scene.images(model))
        before = mapper.adjuster.seconds
        mapper.adjuster.adjust(model)
        seconds = mapper.adjuster.seconds - before
        cost = f"{scene.arrays.keyframe.sum()} keyframes, one global adjustment {seconds:.2f} s"
        yield "kitchen as shuffled photos", setting, f"{_outcome(mapper, images, dataset)}, {cost}"


def loops(data: Path) -> Rows:
    path, images = twin_facades()
    for setting, ordered in (("in order", images), ("shuffled", _shuffled(images, 1))):
        yield "twin facades", setting, _path_error(_mapped(ordered), ordered, path)
    for route in ("07", "05"):
        path = np.array(list(read_trajectory(data / "kitti-paths" / f"{route}.txt").values()))
        images = collect(path, _DRIVING)
        blocks = np.array_split(np.arange(len(path)), len(path) // _BLOCK_FRAMES)
        in_blocks = images.reordered(
            np.concatenate([blocks[n] for n in np.random.default_rng(1).permutation(len(blocks))])
        )
        for order, ordered in (("in order", images), ("in shuffled blocks", in_blocks)):
            matching = match_all(ordered, Launch())
            for setting, enabled in (("correction", True), ("no correction", False)):
                mapper = map_all(ordered, matching, launch(mapping={"loops": {"enabled": enabled}}).mapping)
                yield f"route {route} {order}", setting, _path_error(mapper, ordered, path)


def _path_error(mapper: Mapper, images: Collected, path: np.ndarray) -> str:
    poses = poses_by_model(mapper, images)[0]
    error = path_error(mapper, images, path)
    length = np.linalg.norm(np.diff(centres(path), axis=0), axis=1).sum()
    return f"{len(poses)} of {len(path)} in one model, RMSE {error:.2f} m, {error / length:.2%} of the path"


PARTS = {part.__name__: part for part in (selection, orders, retrieval, keyframes, loops)}
