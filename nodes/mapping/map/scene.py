"""The map: images, matches and points of all models, in one set of arrays."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from covimap.nodes.common.columns import grown
from covimap.nodes.mapping.map import kernels
from covimap.nodes.mapping.map.arrays import BY_EDGE, BY_FEATURE, BY_IMAGE, BY_POINT, STARTING_AT_NONE, empty_arrays
from covimap.nodes.mapping.map.similarity import Similarity, centres
from covimap.protocol.tables import POINTS_PER_BLOCK, Calibration, Obstacle

_epochs = count()


def ids(values: Iterable[int] | np.ndarray) -> np.ndarray:
    """Ids in the one type that kernels are compiled for."""
    return np.array(values if isinstance(values, np.ndarray) else list(values), np.int64)


@dataclass
class Model:
    """`epoch` changes with every merge, loop or removal, which makes an adjustment that is under way worthless."""

    adjusted_at: int = 0
    refined: bool = False
    epoch: int = field(default_factory=_epochs.__next__)
    recent: set[int] = field(default_factory=set)  # images that came or changed since it was adjusted

    def disturb(self) -> None:
        self.refined, self.epoch = False, next(_epochs)


class Scene:
    """`a` is replaced when an array grows, so do not keep it across a call that adds anything."""

    def __init__(self) -> None:
        self.a = empty_arrays()
        self.pairs: dict[int, dict[int, slice]] = {}  # the edges of a pair, by both its images; a key for each image
        self.models: dict[int, Model] = {}
        self.calibrations: list[Calibration] = []  # by camera; `a.lens` holds the current parameters
        self.obstacles: dict[int, Obstacle] = {}  # by image that waits for a pose
        self.tracks: dict[int, np.ndarray] = {}  # by described frame, the rising track ids of its last features
        self.skew_px: dict[int, float] = {}  # by described frame, how far a rolling shutter may have bent it
        self.posed: set[int] = set()  # images with a new or refined pose, for the frames next to them
        self.lost: set[int] = set()  # images that lost their pose, for the same
        self.unrefined: set[int] = set()  # images whose surroundings changed since their model was refined
        self.loops: list[tuple[int, int]] = []
        self.next_model = 0
        self.settled = 0
        self._features = 0
        self._edges = 0
        self._unused = 0  # features of removed images

    def _grow(self, names: Iterable[str], rows: int) -> None:
        if rows > len(getattr(self.a, next(iter(names)))):
            longer = {name: grown(getattr(self.a, name), rows, -(name in STARTING_AT_NONE)) for name in names}
            self.a = self.a._replace(**longer)

    def reserve_points(self, extra: int) -> None:
        self._grow(BY_POINT, int(self.a.sizes[0]) + extra)

    def reserve_features(self, extra: int) -> None:
        self._grow(BY_FEATURE, self._features + extra)

    def reserve_matches(self, extra: int) -> None:
        self._grow(BY_EDGE, self._edges + 2 * extra)

    def recycle_points(self) -> None:
        """Offer the slots of dropped points again. No snapshot may be out that names them.

        Points are saved in blocks. Filling single gaps would scatter an image's points over many, to be saved again.
        """
        unused = np.flatnonzero(self.a.length[: self.a.sizes[0]] == 0)[::-1]
        blocks = unused // POINTS_PER_BLOCK
        unused = unused[np.bincount(blocks)[blocks] >= POINTS_PER_BLOCK // 4]
        self.a.spare[: len(unused)] = unused
        self.a.sizes[1] = len(unused)

    def add_camera(self, calibration: Calibration, lens: np.ndarray) -> int:
        self.calibrations.append(calibration)
        self._grow(["lens"], len(self.calibrations))
        self.a.lens[len(self.calibrations) - 1] = lens
        return len(self.calibrations) - 1

    def add_image(self, image: int, camera: int, xy: np.ndarray, noise: np.ndarray, colours: np.ndarray) -> None:
        first, self._features = self._features, self._features + len(xy)
        self._grow(BY_IMAGE, image + 1)
        self._grow(BY_FEATURE, self._features)
        a, rows = self.a, slice(first, self._features)
        a.first[image], a.end[image], a.camera[image] = first, self._features, camera
        a.xy[rows], a.weight[rows], a.colour[rows], a.image[rows] = xy, 1 / noise, colours, image
        self.pairs[image] = {}
        self.obstacles[image] = "no_matches"

    def remove_image(self, image: int) -> None:
        if self.a.model[image] >= 0:
            self.unregister(image)
        for other, edges in self.pairs.pop(image).items():
            kernels.unlink_matches(self.a, edges.start, edges.stop)
            del self.pairs[other][image]
        del self.obstacles[image]
        self.a.camera[image] = -1
        self.loops = [loop for loop in self.loops if image not in loop]
        self._unused += int(self.a.end[image] - self.a.first[image])
        self.a.end[image] = self.a.first[image]
        if 2 * self._unused > self._features:
            self._compact()

    def _compact(self) -> None:
        """Close the gaps that removed images left among features and edges."""
        a, images = self.a, ids(self.pairs)
        pairs = [
            (i, j, a.target[edges].reshape(-1, 2)) for i in self.pairs for j, edges in self.pairs[i].items() if j < i
        ]
        kept = np.concatenate([np.arange(0), *map(np.arange, a.first[images], a.end[images])])
        renumbered = np.full(self._features + 1, -1, np.int32)  # the last stands for "none"
        renumbered[kept] = np.arange(len(kept))
        counts = a.end[images] - a.first[images]
        a.end[images] = np.cumsum(counts)
        a.first[images] = a.end[images] - counts
        a.head[:] = renumbered[a.head]
        self.a = a = a._replace(target=np.empty_like(a.target), **{name: getattr(a, name)[kept] for name in BY_FEATURE})
        a.sibling[:], a.edge[:] = renumbered[a.sibling], -1
        self._features, self._edges, self._unused = len(kept), 0, 0
        for first, second, features in pairs:
            self._link(first, second, renumbered[features].astype(np.int64))

    def add_pair(self, first: int, second: int, matches: np.ndarray) -> None:
        """`matches` (n, 2) are rows of each image's features."""
        if second in self.pairs[first] or not len(matches):
            return
        features = matches.astype(np.int64, order="C")
        features[:, 0] += self.a.first[first]
        features[:, 1] += self.a.first[second]
        self._link(first, second, features)

    def _link(self, first: int, second: int, features: np.ndarray) -> None:
        self.reserve_matches(len(features))
        start, self._edges = self._edges, self._edges + 2 * len(features)
        kernels.link_matches(self.a, start, features)
        self.pairs[first][second] = self.pairs[second][first] = slice(start, self._edges)

    def matches(self, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
        """The matched features of `first` and of `second`."""
        f, g = self.a.target[self.pairs[first][second]].reshape(-1, 2).T
        return (ids(f), ids(g)) if self.a.image[f[0]] == first else (ids(g), ids(f))

    def strength(self, first: int, second: int) -> int:
        edges = self.pairs[first][second]
        return (edges.stop - edges.start) // 2

    def partners(self, image: int, model: int | None = None) -> list[int]:
        """Matched images, strongest first; those of one model, or with -1 those of none."""
        found = (other for other in self.pairs[image] if model is None or self.a.model[other] == model)
        return sorted(found, key=lambda other: (-self.strength(image, other), other))

    def with_partners(self, images: np.ndarray) -> np.ndarray:
        """These images of one model and those of it that they match, sorted."""
        found = np.union1d(images, ids(other for image in images.tolist() for other in self.pairs[image]))
        return found[self.a.model[found] == self.a.model[images[0]]]

    def new_model(self) -> int:
        self.models[self.next_model] = Model()
        self.next_model += 1
        return self.next_model - 1

    def model_of(self, image: int) -> int:
        return int(self.a.model[image])

    def images(self, model: int) -> np.ndarray:
        return np.flatnonzero(self.a.model == model)

    def keyframes(self, model: int) -> np.ndarray:
        return np.flatnonzero((self.a.model == model) & self.a.keyframe)

    def set_keyframes(self, images: Iterable[int], keyframe: bool = True) -> None:
        for image in images:
            kernels.set_keyframe(self.a, int(image), keyframe)

    def register(self, image: int, model: int, cam_from_world: np.ndarray) -> None:
        a = self.a
        a.pose[image], a.model[image], a.keyframe[image], a.level[image] = cam_from_world, model, True, 0
        self.models[model].refined = False
        self.posed.add(image)
        self.unrefined.add(image)
        a.unit[image] = 1.0
        del self.obstacles[image]

    def unregister(self, image: int, obstacle: Obstacle = "few_points") -> None:
        """A model that is left with one image ends."""
        model = self.model_of(image)
        kernels.forget_observations(self.a, image)
        if self.a.keyframe[image]:
            self.models[model].disturb()
        self.a.model[image], self.a.keyframe[image] = -1, False
        self.obstacles[image] = obstacle
        self.lost.add(image)
        self.unrefined.update(self.pairs[image])
        rest = self.images(model)
        if len(rest) == 1:
            self.unregister(int(rest[0]))
        elif len(rest) == 0:
            del self.models[model]

    def dissolve(self, model: int) -> None:
        while model in self.models:
            self.unregister(int(self.images(model)[0]))

    def observed(self, image: int) -> np.ndarray:
        """The image's features that have a point."""
        first = int(self.a.first[image])
        return first + np.flatnonzero(self.a.point[first : self.a.end[image]] >= 0)

    def points(self, images: Iterable[int] | np.ndarray) -> np.ndarray:
        return kernels.points_of(self.a, ids(images))

    def point_models(self, points: np.ndarray) -> np.ndarray:
        a = self.a
        if not len(a.image):  # the last image has been removed
            return np.full(len(points), -1)
        return np.where(a.length[points] > 0, a.model[a.image[a.head[points]]], -1)

    def covisible(self, image: int, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Keyframes that share points with this one, and how many of one point in `stride`, most first."""
        rows = kernels.covisible(self.a, image, stride)
        order = np.lexsort((rows[:, 0], -rows[:, 1]))
        return rows[order, 0], rows[order, 1]

    def lens(self, image: int) -> np.ndarray:
        return self.a.lens[self.a.camera[image]]

    def centre(self, image: int) -> np.ndarray:
        return centres(self.a.pose[image])

    def depth(self, image: int) -> float:
        """The median distance to the image's points: the unit in which lengths near it are judged."""
        xyz = self.a.xyz[self.a.point[self.observed(image)]]
        return float(np.median(np.linalg.norm(xyz - self.centre(image), axis=1))) if len(xyz) else 1.0

    def move(self, images: np.ndarray, transform: Similarity) -> None:
        """Move a model by one transform, or sorted images by one each. A point goes with its track's first image."""
        a, points = self.a, self.points(images)
        a.pose[images] = transform.poses(a.pose[images])
        a.unit[images] *= transform.scale
        if transform.scale.ndim:
            points = points[np.isin(a.image[a.head[points]], images)]
            transform = transform[np.searchsorted(images, a.image[a.head[points]])]
        a.xyz[points] = transform.points(a.xyz[points])
        a.point_changed[points] = True
