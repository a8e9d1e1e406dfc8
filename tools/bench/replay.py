"""The nodes' algorithms in one process and in a fixed order, for ablations and for scenes of bare features."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace

from covimap.launch.schema import Launch
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.options import MappingOptions
from covimap.nodes.sfm.mapping.pipeline import Pipeline
from covimap.nodes.sfm.mapping.streams.in_memory import STREAM, FramesInMemory
from covimap.nodes.sfm.matching.options import SelectionOptions
from covimap.nodes.sfm.matching.selection import PairSelection
from covimap.nodes.sfm.matching.verification import match_pair
from covimap.nodes.sfm.matching.view_graph import ViewGraph
from covimap.nodes.sfm.retrieval.retriever import Retriever
from covimap.protocol.messages import Features, Frame, Keypoints, Pair
from covimap.protocol.tables import Photo, Step
from covimap.tools.bench.running import require_no_failures
from covimap.tools.evaluation import position_rmse
from covimap.tools.synthetic.features import Conditions, World
from covimap.tools.synthetic.paths import street


@dataclass
class Collected:
    """Described images in their order of arrival. Verified pairs are remembered by name, across orders and options.

    A video also has all its `frames`, by name and in order. A stored map may have `added` keypoints, by name.
    """

    photos: Sequence[Photo]
    features: Sequence[Features]
    pairs: dict[tuple[str, str], Pair] = field(default_factory=dict)
    frames: dict[str, Frame] = field(default_factory=dict)
    added: dict[str, Keypoints] = field(default_factory=dict)
    files: Sequence[bytes] = ()  # for a descriptor that needs pixels

    def reordered(self, order: Sequence[int] | np.ndarray) -> "Collected":
        return Collected([self.photos[n] for n in order], [self.features[n] for n in order], self.pairs)

    def descriptors(self, image: int) -> np.ndarray:
        return self.features[image].descriptors

    def pixels(self, image: int, longer_side: int) -> np.ndarray | None:
        if not self.files:
            return None
        picture = Picture(self.files[image])
        return picture.pixels(min(1.0, longer_side / max(picture.width, picture.height)))

    def vector(self, image: int) -> None:
        return None

    def pair(self, first: int, second: int, settings: Launch) -> Pair:
        names = self.photos[first].name, self.photos[second].name
        if (known := self.pairs.get((names[1], names[0]))) is not None:
            return Pair(known.matches[:, ::-1], known.motion)
        if names not in self.pairs:
            lenses = self.photos[first].lens(), self.photos[second].lens()
            self.pairs[names] = match_pair(self.features[first], self.features[second], settings.matching.pairs, lenses)
        return self.pairs[names]


def collect(path: np.ndarray, conditions: Conditions, seed: int = 0) -> Collected:
    """The views from a path through a world of bare features."""
    return _views(World(path, conditions, seed))


def twin_facades() -> tuple[np.ndarray, Collected]:
    """A street on which two stretches, each longer than a view is wide, have 70% of their landmarks in common."""
    path = street(70, 1.5)
    world = World(path, Conditions(1000, 750, 800, landmarks_in_view=700, depths=(9, 12), max_turn_deg=35))
    world.repeat(10, 30, np.array([60.0, 0, 0]), share=0.7)
    return path, _views(world)


def _views(world: World) -> Collected:
    views = range(len(world.poses))
    return Collected(list(map(world.photo, views)), list(map(world.features, views)))


@dataclass
class Matching:
    """`steps` holds, for each image, the pairs that it led to."""

    graph: ViewGraph = field(default_factory=lambda: ViewGraph(SelectionOptions()))
    steps: list[list[tuple[int, int, np.ndarray]]] = field(default_factory=list)
    tried: int = 0

    @property
    def pairs(self) -> list[tuple[int, int, np.ndarray]]:
        return [pair for step in self.steps for pair in step]


def launch(**tables: Any) -> Launch:
    """The defaults, but for these tables of a launch file."""
    return msgspec.convert(tables, Launch)


def match_all(images: Collected, settings: Launch) -> Matching:
    retriever, result = Retriever(images, settings.retrieval), Matching(ViewGraph(settings.matching.selection))
    views = result.graph.views
    for image, features in enumerate(images.features):
        nearest = retriever.add(image, lambda other: views[other].representative != other, frame=bool(images.frames))
        selection = PairSelection(result.graph, image, features.keypoints.xy, nearest, frame=bool(images.frames))
        result.graph.places.put(image, images.photos[image].position())
        selection.run(lambda pairs: [images.pair(*pair, settings) for pair in pairs])
        result.tried += selection.tried
        result.steps.append([(*pair, verified.matches) for pair, verified in selection.verified.items()])
    return result


def take_all(
    images: Collected,
    matching: Matching,
    options: MappingOptions,
    pauses: Collection[int] = (),
    on_pause: Callable[[Mapper], None] = lambda _: None,
    *,
    between: bool = True,
    disabled: Collection[Step] = (),
) -> Pipeline:
    """Map repeatably, and settle after each count of images in `pauses` and at the end.

    The frames `between` a video's described ones shape nothing, and may be left out. Raises if a step has failed.
    """
    frames = list(images.frames.values())
    described = {photo.frame.index for photo in images.photos if photo.frame}
    if not between:
        frames = [f if f.index in described else replace(f, tracks=f.tracks[:0], xy=f.xy[:0]) for f in frames]
    pipeline = Pipeline(replace(options, repeatable=True), FramesInMemory(frames), images.descriptors)
    pipeline.mapper.containment.disabled.update(disabled)
    known = pipeline.mapper.scene.pairs
    for image, (photo, pairs) in enumerate(zip(images.photos, matching.steps, strict=True)):
        for index in range(photo.frame.previous + 1, photo.frame.index) if photo.frame else ():
            pipeline.frames.follow(STREAM, index)
        pipeline.add(image, photo, images.features[image].keypoints, images.frames.get(photo.name))
        if photo.name in images.added:
            pipeline.mapper.add_features(image, photo, images.added[photo.name])
        pipeline.step(image, {(i, j): matches for i, j, matches in pairs if i in known and j in known})
        if image + 1 in pauses:
            pipeline.finish()
            on_pause(pipeline.mapper)
    pipeline.finish()
    require_no_failures(pipeline.mapper.containment.failures.values())
    return pipeline


def map_all(
    images: Collected,
    matching: Matching,
    options: MappingOptions,
    pauses: Collection[int] = (),
    on_pause: Callable[[Mapper], None] = lambda _: None,
) -> Mapper:
    return take_all(images, matching, options, pauses, on_pause, between=False).mapper


def poses_by_model(mapper: Mapper, images: Collected) -> list[dict[str, np.ndarray]]:
    """Poses by name, largest model first."""
    scene = mapper.scene
    models = sorted((scene.images(model) for model in scene.models), key=len, reverse=True)
    return [{images.photos[image].name: scene.arrays.pose[image].copy() for image in model} for model in models]


def path_error(mapper: Mapper, images: Collected, path: np.ndarray) -> float:
    """The largest model's position RMSE against the path that its synthetic views were taken from."""
    poses = poses_by_model(mapper, images)[0]
    return position_rmse(centres(np.array(list(poses.values()))), centres(path[[int(name[:6]) for name in poses]]))
