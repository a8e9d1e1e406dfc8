"""A model as layers of points and lines, cut so that a local change touches few of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import numpy as np

from covimap.nodes.exports.upright import upright_from_world
from covimap.protocol import optics
from covimap.protocol.cameras import FISHEYE, PANORAMA, Camera
from covimap.protocol.snapshot import PosedImage, Reconstruction

COLOURS = {
    "keyframes": (255, 120, 50),
    "other cameras": (120, 170, 255),
    "trajectories": (255, 220, 80),
    "loops": (60, 230, 130),
}
_POINTS_PER_LAYER = 32_768
_IMAGES_PER_LAYER = 512
_FRUSTUM_EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4), (4, 1)]
_WIDEST_CORNER = np.radians(75)  # off the axis; a flatter pyramid would not show where a fisheye looks
_MAX_GAP = 30  # frames without a pose that a trajectory still bridges
_PICK_ANGLE = 0.02  # radians; a distant camera is as easy to hit as a fingertip is wide


@dataclass(frozen=True)
class Layer:
    """Points (n, 3) float32 with `colours` (n, 3) uint8, or segments (n, 2, 3) in the colour of their `kind`."""

    kind: str
    xyz: np.ndarray
    colours: np.ndarray | None = None

    def looks_like(self, other: "Layer", tolerance: float) -> bool:
        if self.xyz.shape != other.xyz.shape or not np.abs(self.xyz - other.xyz).max() <= tolerance:
            return False
        return self.colours is None or other.colours is None or np.array_equal(self.colours, other.colours)


@dataclass(frozen=True)
class Framing:
    """How to look at a model: `upright` (3, 3) turns it z up; the rest is in the model's own frame and units."""

    upright: np.ndarray
    middle: np.ndarray
    radius: float
    camera_size: float


def frame(model: Reconstruction) -> Framing:
    """Stray points do not count."""
    centres = np.array([image.centre for image in model.images if image.id is not None])
    points = model.xyz[:: len(model.xyz) // 20_000 + 1] if len(model.xyz) else centres
    middle = np.quantile(points, [0.05, 0.95], axis=0).mean(axis=0)
    radius = max(float(np.quantile(np.linalg.norm(xyz - middle, axis=1), 0.92)) for xyz in (points, centres)) or 1.0
    size = radius * float(np.clip(0.35 / np.sqrt(len(centres)), 0.006, 0.06))
    return Framing(upright_from_world(model), middle, radius, size)


def frusta(images: list[PosedImage], size: float) -> np.ndarray:
    """Segments (n, 2, 3) of the cameras' outlines, which reach `size` from their centres."""
    outlines = [_outline(image.camera, image.width, image.height) for image in images]
    poses = np.repeat([image.cam_from_world for image in images], list(map(len, outlines)), axis=0)
    return ((size * np.concatenate(outlines) - poses[:, None, :, 3]) @ poses[:, :, :3]).astype(np.float32)


@lru_cache(64)
def _outline(camera: Camera, width: int, height: int) -> np.ndarray:
    """A pyramid, or for a panorama a globe with a line to the middle of its picture."""
    if camera.model == PANORAMA:
        return np.concatenate([_rings(0.5), [[(0, 0, 0), (0, 0, 1)]]])
    half = np.array([width, height]) / 2 / optics.focal_lengths(camera)
    angle = np.hypot(*half)
    angle = min(angle, _WIDEST_CORNER) if camera.model == FISHEYE else np.arctan(angle)
    ray = np.append(np.sin(angle) * half / np.hypot(*half), np.cos(angle))
    return (ray * [(0, 0, 0), (-1, -1, 1), (1, -1, 1), (1, 1, 1), (-1, 1, 1)])[_FRUSTUM_EDGES,]


def _rings(radius: float) -> np.ndarray:
    """Segments (n, 2, 3) of a circle round each axis."""
    angles = np.linspace(0, 2 * np.pi, 25)
    circle = radius * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(25)])
    ring = np.stack([circle[:-1], circle[1:]], axis=1)
    return np.concatenate([np.roll(ring, axis, axis=2) for axis in range(3)])


def point_layers(model: Reconstruction, max_points: int) -> dict[str, Layer]:
    """By the mapper's ids, which keeps a point in its layer while others come and go."""
    ids = np.arange(len(model.xyz)) if model.point_ids is None else model.point_ids
    rows = np.flatnonzero(ids % max(1, -(-len(ids) // max_points)) == 0)
    numbers, starts = np.unique(ids[rows] // _POINTS_PER_LAYER, return_index=True)
    return {
        f"points/{number}": Layer("points", model.xyz[part].astype(np.float32), model.colours[part])
        for number, part in zip(numbers, np.split(rows, starts[1:]), strict=False)
    }


def camera_layers(model: Reconstruction, loops: list[tuple[int, int]], size: float) -> dict[str, Layer]:
    described = {image.id: image for image in model.images if image.id is not None}
    groups: dict[tuple[str, int], list[PosedImage]] = {}
    for number, image in described.items():
        kind = "keyframes" if image.keyframe else "other cameras"
        groups.setdefault((kind, number // _IMAGES_PER_LAYER), []).append(image)
    layers = {f"{kind}/{n}": Layer(kind, frusta(images, size)) for (kind, n), images in groups.items()}
    layers |= {f"trajectories/{n}": Layer("trajectories", part) for n, part in enumerate(_trajectories(model))}
    if closed := [[described[end].centre for end in loop] for loop in loops if described.keys() >= set(loop)]:
        layers["loops/0"] = Layer("loops", _loop_marks(np.array(closed), size))
    return layers


def _loop_marks(ends: np.ndarray, size: float) -> np.ndarray:
    """The two ends (n, 2, 3) of a loop are often at one place, so rings mark it besides the line between them."""
    return np.concatenate([ends, (ends[:, :1, None] + _rings(1.5 * size)).reshape(-1, 2, 3)]).astype(np.float32)


def _trajectories(model: Reconstruction) -> Iterator[np.ndarray]:
    for stream, group in groupby(model.images, lambda image: image.stream):
        if stream is not None:
            frames = list(group)
            centres = np.array([image.centre for image in frames], np.float32)
            joined = np.diff([image.index or 0 for image in frames]) <= _MAX_GAP
            segments = np.stack([centres[:-1], centres[1:]], axis=1)[joined]
            yield from (segments[n : n + _POINTS_PER_LAYER] for n in range(0, len(segments), _POINTS_PER_LAYER))


def pick(model: Reconstruction, origin: np.ndarray, direction: np.ndarray, size: float) -> PosedImage | None:
    """The camera whose frustum lies nearest to a ray, if the ray passes close enough."""
    images = [image for image in model.images if image.id is not None]
    offsets = np.array([image.centre + size / 2 * image.cam_from_world[2, :3] for image in images]) - origin
    depths = offsets @ direction / np.linalg.norm(direction)
    misses = np.linalg.norm(np.cross(offsets, direction), axis=1) / np.linalg.norm(direction)
    scores = np.where(depths > 0, misses / np.maximum(0.8 * size, _PICK_ANGLE * depths), np.inf)
    return images[int(np.argmin(scores))] if scores.min() <= 1 else None
