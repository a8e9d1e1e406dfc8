"""Cut excerpts, and take each through the nodes before the mapper."""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import av
import numpy as np
from msgspec.structs import replace

from covimap.launch.schema import Launch
from covimap.protocol.cameras import parse_camera
from covimap.protocol.messages import Features
from covimap.tools.bench.datasets import DataSet
from covimap.tools.bench.footage import describe_video
from covimap.tools.bench.replay import Collected, Matching, match_all

_SEEDS = 5


@dataclass(frozen=True)
class Plan:
    """How many `cuts` to make of a set, their least and greatest length, and the `steps` from frame to frame.

    A set without a camera of its own has its published `focal_px`.
    """

    cuts: int
    lengths: tuple[int, int]
    steps: tuple[int, ...] = (1,)
    fps: float = 0.0
    focal_px: float = 0.0


PLANS = {
    "kitchen": Plan(35, (30, 60), (2, 3, 4, 6, 9), 30.0, 525.0),
    "corridor": Plan(30, (18, 30), (1, 1, 2), 5.0),
    "kitti-00": Plan(12, (30, 50), (1, 1, 2), 10.0),
    "kitti-07": Plan(4, (30, 50), fps=10.0),
    "castle": Plan(20, (6, 14), focal_px=1380.0),
    "fountain": Plan(4, (4, 8), focal_px=1380.0),
}


@dataclass(frozen=True)
class Excerpt:
    """Some `rows` of a set's frames or photos. If `calibrated`, the set's camera is given."""

    dataset: str
    rows: range
    calibrated: bool
    seed: int

    @property
    def name(self) -> str:
        rows = self.rows
        return f"{self.dataset}_{rows[0]}-{rows[-1]}_by{abs(rows.step)}{'_given' * self.calibrated}_seed{self.seed}"


class Footage:
    """A set, and what has been decoded and described of it."""

    def __init__(self, folder: Path, cache: Path) -> None:
        self.dataset = DataSet(folder)
        self.plan = PLANS[folder.name]
        camera = folder / "camera.txt"
        self.camera = parse_camera(camera.read_text()) if camera.exists() else None
        self.focal_px = self.camera.params[0] if self.camera else self.plan.focal_px
        self._cache = cache
        self._features: dict[str, Features] = {}

    @cached_property
    def _frames(self) -> list[av.VideoFrame]:
        return list(self.dataset.frames())

    @cached_property
    def _photos(self) -> Collected:
        return self.dataset.described()

    def excerpts(self, draw: int = 0) -> Iterator[Excerpt]:
        """Yield each cut forwards and backwards. Another `draw` gives other cuts."""
        plan, count, random = self.plan, len(self.dataset.truth()), np.random.default_rng(draw)
        for number in range(plan.cuts):
            step = plan.steps[number % len(plan.steps)]
            span = step * (int(random.integers(*plan.lengths, endpoint=True)) - 1) + 1
            first = int(random.integers(count - span, endpoint=True))
            rows, calibrated = range(first, first + span, step), self.camera is not None and number % 2 == 0
            for ordered in (rows, rows[::-1]):
                yield Excerpt(self.dataset.folder.name, ordered, calibrated, number % _SEEDS)

    def matched(self, excerpt: Excerpt) -> tuple[Collected, Matching]:
        """Return an excerpt's images, without descriptors, and its matches, which are cached for other mappers."""
        file = self._cache / f"{excerpt.name}.pickle"
        if not file.exists():
            images = self._cut(excerpt)
            steps = match_all(images, Launch().seeded(excerpt.seed, repeatable=True)).steps
            features = [replace(found, descriptors=found.descriptors[:0]) for found in images.features]
            file.write_bytes(pickle.dumps((images.photos, features, images.frames, steps)))
        photos, features, frames, steps = pickle.loads(file.read_bytes())
        return Collected(photos, features, frames=frames), Matching(steps=steps)

    def _cut(self, excerpt: Excerpt) -> Collected:
        if self.dataset.video is None:
            return self._photos.reordered(excerpt.rows)
        pictures = [(f"{row:06d}", self._frames[row]) for row in excerpt.rows]
        fps = self.plan.fps / abs(excerpt.rows.step)
        return describe_video(pictures, fps, self.camera if excerpt.calibrated else None, self._features)
