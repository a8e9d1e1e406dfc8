"""Positions as priors. Each set is mapped once, and its mapper is replayed with the positions of each case.

Cameras go to the world by the transform that the mapper stores, and are not aligned any further.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.protocol.folder import MapFolder
from covimap.protocol.positions import GpsTrack, Position
from covimap.protocol.world import Geodetic, Georeference, from_enu, to_enu
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.replay import Collected, Matching, launch, map_all, poses_by_model
from covimap.tools.bench.running import run
from covimap.tools.bench.stored import read_stored
from covimap.tools.synthetic.receivers import ORIGIN, positions_at, true_enu, wandering

Rows = Iterator[tuple[str, str]]
_SETTINGS = (("no priors", False), ("priors", True))
_TRACK_LASTING_S, _WILD_SHARE, _WILD_M = 20.0, 0.02, 50.0
_ANOTHER_TOWN_M = (30_000.0, 20_000.0, 0.0)


@dataclass(frozen=True)
class Mapped:
    """The largest model's described images by name, and the mapper's processor time."""

    poses: dict[str, np.ndarray]
    world: Georeference
    seconds: float

    def enu(self, names: Sequence[str], origin: Geodetic) -> np.ndarray:
        return to_enu(self.world.geodetic(centres(np.array([self.poses[name] for name in names]))), origin)

    def __str__(self) -> str:
        return f"{len(self.poses)} images, {len(self.world.outliers)} positions left out, {self.seconds:.1f} s"


@dataclass(frozen=True)
class Replay:
    dataset: DataSet
    images: Collected
    matching: Matching

    def mapped(self, positions: Sequence[Position | None], *, priors: bool) -> Mapped:
        photos = [photo.at(position) for photo, position in zip(self.images.photos, positions, strict=True)]
        images, started = replace(self.images, photos=photos), time.process_time()
        mapper = map_all(images, self.matching, launch(mapping={"positions": {"priors": priors}}).mapping)
        scene, seconds = mapper.scene, time.process_time() - started
        if (world := scene.models[max(scene.models, key=lambda model: len(scene.images(model)))].world) is None:
            raise SystemExit(f"{self.dataset.folder}: the positions did not place the largest model")
        return Mapped(poses_by_model(mapper, images)[0], world, seconds)


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def withheld(replay: Replay, seeds: int) -> Rows:
    """Map with the positions of every other photo, and score the rest. Nothing here is random."""
    photos = replay.images.photos
    for setting, priors in _SETTINGS:
        mapped = replay.mapped([None if n % 2 else photo.position() for n, photo in enumerate(photos)], priors=priors)
        unseen = {photo.name: photo.gps for photo in photos[1::2] if photo.gps and photo.name in mapped.poses}
        origin = mapped.world.origin
        errors = mapped.enu(list(unseen), origin) - to_enu(np.array(list(unseen.values()), float), origin)
        yield setting, f"{len(unseen)} withheld positions: RMSE {_rmse(errors):.3f} m; {mapped}"


def noisy_track(truth: np.ndarray, times: np.ndarray, seed: int) -> GpsTrack:
    """Return a 1 Hz track with 2 m of correlated noise in all, and outliers. `truth` (n, 3) is the path at `times`."""
    random, at = np.random.default_rng(seed), np.arange(np.ceil(times[-1]) + 1)
    enu = np.column_stack([np.interp(at, times, axis) for axis in truth.T])
    enu += wandering(random, len(at), 2 / np.sqrt(3), _TRACK_LASTING_S)
    wild = random.choice(len(at), round(_WILD_SHARE * len(at)), replace=False)
    enu[wild] += random.normal(0, _WILD_M, (len(wild), 3))
    return GpsTrack(at, np.column_stack([from_enu(enu, ORIGIN), np.full((len(at), 2), np.nan)]), "gpx")


def tracked(replay: Replay, seeds: int) -> Rows:
    frames, path = replay.images.frames, replay.dataset.truth()
    truth = true_enu(np.array([path[f"{frame.index:06d}"] for frame in frames.values()]))
    described = [frames[photo.name] for photo in replay.images.photos]
    for seed in range(seeds):
        track = noisy_track(truth, np.array([frame.time for frame in frames.values()]), seed)
        for setting, priors in _SETTINGS[bool(seed) :]:
            mapped = replay.mapped([track.position(frame.index, frame.time) for frame in described], priors=priors)
            ours, true = mapped.enu(list(mapped.poses), ORIGIN), truth[[frames[name].index for name in mapped.poses]]
            best = align_points(ours, true)
            shape = f"after a similarity {_rmse(best.points(ours) - true):.2f} m"
            result = f"RMSE {_rmse(ours - true):.2f} m, scale off by {1 / best.scale - 1:+.2%}, {shape}"
            yield f"{setting}, track {seed}", f"{result}; {mapped}"


def misled(replay: Replay, seeds: int) -> Rows:
    """Map with 5 m of noise on each axis, and three positions in another town."""
    path = replay.dataset.truth()
    truth = np.array([path[Path(photo.name).stem] for photo in replay.images.photos])
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        up = -truth[:, 1, :3].mean(axis=0)
        level = np.linalg.svd(up[None])[2][1:]
        enu = centres(truth) @ np.vstack([level, np.cross(*level)]).T * [1, *[np.sign(np.cross(*level) @ up)] * 2]
        enu += random.normal(0, 5, enu.shape)
        enu[random.choice(len(enu), 3, replace=False)] += _ANOTHER_TOWN_M
        for setting, priors in _SETTINGS[bool(seed) :]:
            mapped = replay.mapped(positions_at(enu), priors=priors)
            yield f"{setting}, noise {seed}", f"{replay.dataset.score(mapped.poses)}; {mapped}"


CASES: dict[str, Callable[[Replay, int], Rows]] = {
    "rtk": withheld,
    "kitti-00": tracked,
    "castle": misled,
    "seneca": withheld,
}


def measure(dataset: DataSet, maps: Path, seeds: int) -> Rows:
    """Yield a set's rows. One that is not among the `CASES` is scored on withheld positions."""
    if not (folder := maps / f"{dataset.folder.name}.map").exists():
        run(*dataset.arguments(), "--no-position-priors", "--map", folder)
    return CASES.get(dataset.folder.name, withheld)(Replay(dataset, *read_stored(MapFolder.open(folder))), seeds)
