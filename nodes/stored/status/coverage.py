"""Find where a model needs photos: how well its parts are seen, what is weakly connected, and where it ends.

All of it is counted from which image sees which point, so it needs no scale and holds for any lens.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from covimap.protocol.plurals import count
from covimap.protocol.quality import Judgement
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

THIN, WELL_COVERED = 2, 5  # viewpoints
MIN_TIE_POINTS = 50
_VIEWPOINT_APART_DEG = 5.0
_PATCHES = 8  # along each side of an image
_MIN_ONE_SIDEDNESS = 0.55  # 1 at the end of a row, 2 / pi on the side of a block, 0 inside either
_SAME_SPOT = 0.02  # of the distance to the scene
_SAME_EDGE_SHARE = 0.05  # of the points that an image sees
_MAX_EDGES = 8
_BEYOND_DEG = 45.0  # off the way out, within which a neighbour has gone on already
_WAYS = (
    ("to the left", "to the right"),
    ("toward the top of the picture", "toward the bottom of the picture"),
    ("backward", "forward"),
)


@dataclass(frozen=True)
class SharedPoints:
    """Two images by id, and the number of points that both see."""

    first: int
    second: int
    points: int


@dataclass(frozen=True)
class Edge:
    """An image whose neighbours all lie to one side.

    The unit `direction` (3,), in the model's frame, leads away from them. `way` says it as one who looks at the picture
    would, such as "to the left".
    """

    image: int
    direction: np.ndarray
    way: str


@dataclass(frozen=True)
class Coverage:
    """How well a model is covered. Images are given by id.

    `viewpoints` (n,) says, for each point of the model, from how many distinct directions its surroundings are seen.
    `weak_images` see few points that two other images confirm, and the values say how many. Each of `weak_links` is the
    strongest pair between two parts of the model. `shared` (m, m) counts the common points of the `images` (m,).
    """

    viewpoints: np.ndarray
    weak_images: dict[int, int]
    weak_links: list[SharedPoints]
    edges: list[Edge]
    images: np.ndarray
    shared: sparse.csr_array

    def neighbours(self, image: int) -> list[SharedPoints]:
        """Return the images that share points with this one, those with the most first."""
        row = self.shared[np.flatnonzero(self.images == image)]
        return [SharedPoints(image, int(self.images[row.indices[n]]), int(row.data[n])) for n in np.argsort(-row.data)]


def weak_images(found: Coverage, judgement: Judgement | None) -> dict[int, str]:
    """Return why each weak image is weak, by current point counts and by the verdict, which may be stale."""
    counted = {
        image: f"sees only {count(n, 'point')} that two other images confirm" for image, n in found.weak_images.items()
    }
    held = set(found.images.tolist())
    return counted | {i.id: i.weak for i in (judgement.images if judgement else []) if i.weak and i.id in held}


def coverage(model: ModelSnapshot) -> Coverage:
    images = [image for image in model.images if image.id is not None]
    ids, centres = np.array([image.id for image in images]), np.array([image.centre for image in images])
    counts = np.array([len(image.points) for image in images])
    seer, point = np.repeat(np.arange(len(images)), counts), np.concatenate([image.points for image in images])
    rays = (model.xyz[point] - centres[seer]).astype(np.float32)
    distances = np.maximum(np.linalg.norm(rays, axis=1), 1e-12)
    views = np.bincount(point, minlength=len(model.xyz))

    sees = sparse.csr_array((np.ones(len(point), np.int32), (seer, point)), (len(images), len(model.xyz)))
    shared = sees @ sees.T
    shared = sparse.csr_array(shared - sparse.diags_array(shared.diagonal(), dtype=np.int32))
    confirmed = np.bincount(seer[views[point] >= 3], minlength=len(images))
    weak = [n for n in np.argsort(confirmed, kind="stable") if confirmed[n] < MIN_TIE_POINTS]
    depths = np.array([np.median(part) if len(part) else 1.0 for part in np.split(distances, np.cumsum(counts)[:-1])])
    return Coverage(
        _of_surroundings(_viewpoints(point, rays / distances[:, None], views), images, point, views),
        {int(ids[n]): int(confirmed[n]) for n in weak},
        _weak_links(shared, ids),
        _edges(shared, images, centres, depths),
        ids,
        shared,
    )


def _viewpoints(point: np.ndarray, rays: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Count each point's distinct viewpoints. Views from one spot count once, so a video counts like photos."""
    mean = np.column_stack([np.bincount(point, axis, len(views)) for axis in rays.T]).astype(np.float32)
    mean /= np.maximum(np.linalg.norm(mean, axis=1, keepdims=True), 1e-12)
    farthest = np.ones(len(views), np.float32)
    np.minimum.at(farthest, point, np.einsum("ij,ij->i", rays, mean[point]))
    return np.minimum(views, 1 + 2 * np.degrees(np.arccos(farthest.clip(-1, 1))) / _VIEWPOINT_APART_DEG)


def _of_surroundings(values: np.ndarray, images: list[PosedImage], point: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Give each point the best value in its image patches, since most are matched in only some of their images."""
    cells = [(image.xy / (image.width, image.height) * _PATCHES).astype(int).clip(0, _PATCHES - 1) for image in images]
    patch = np.concatenate([(n * _PATCHES + cell[:, 1]) * _PATCHES + cell[:, 0] for n, cell in enumerate(cells)])
    best = np.zeros(len(images) * _PATCHES**2)
    np.maximum.at(best, patch, values[point])
    return np.bincount(point, best[patch], len(views)) / np.maximum(views, 1)


def _weak_links(shared: sparse.csr_array, ids: np.ndarray) -> list[SharedPoints]:
    """Return the weak edges of the covisibility graph's maximum spanning tree: the bottlenecks between its parts."""
    tree = minimum_spanning_tree(-shared).tocoo()
    weak = [n for n in np.argsort(-tree.data, kind="stable") if -tree.data[n] < MIN_TIE_POINTS]
    return [SharedPoints(int(ids[tree.row[n]]), int(ids[tree.col[n]]), int(-tree.data[n])) for n in weak]


def _edges(shared: sparse.csr_array, images: list[PosedImage], centres: np.ndarray, depths: np.ndarray) -> list[Edge]:
    """Return one image for each stretch of the model's border: the one whose neighbours lie most to one side."""
    pairs = shared.tocoo()
    offsets = centres[pairs.row] - centres[pairs.col]
    lengths = np.linalg.norm(offsets, axis=1)
    weights = pairs.data / np.hypot(lengths, _SAME_SPOT * depths[pairs.row])
    away = np.column_stack([np.bincount(pairs.row, weights * axis, len(images)) for axis in offsets.T])
    size = np.linalg.norm(away, axis=1)
    one_sidedness = size / np.maximum(np.bincount(pairs.row, weights * lengths, len(images)), 1e-12)
    # At a sharp turn most of an image's points are shared with one side, although the model goes on.
    ahead = (
        -np.einsum("ij,ij->i", offsets, away[pairs.row]) > np.cos(np.radians(_BEYOND_DEG)) * lengths * size[pairs.row]
    )
    one_sidedness[pairs.row[ahead & (pairs.data >= MIN_TIE_POINTS) & (lengths > _SAME_SPOT * depths[pairs.row])]] = 0
    seen = np.array([len(image.points) for image in images])
    edges: list[Edge] = []
    while len(edges) < _MAX_EDGES and one_sidedness[n := int(np.argmax(one_sidedness))] >= _MIN_ONE_SIDEDNESS:
        image, direction = images[n], away[n] / size[n]
        local = image.cam_from_world[:, :3] @ direction
        axis = int(np.argmax(np.abs(local)))
        assert image.id is not None
        edges.append(Edge(image.id, direction, _WAYS[axis][int(local[axis] > 0)]))
        overlapping = shared[[n]].toarray()[0] >= _SAME_EDGE_SHARE * np.minimum(seen, seen[n])
        one_sidedness[overlapping & (away @ direction > 0)] = one_sidedness[n] = 0
    return edges
