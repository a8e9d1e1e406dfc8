"""A model as layers of points and lines, cut so that a local change touches few of them."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import groupby

import numpy as np
from scipy.spatial.distance import cdist

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.stored.exports.upright import upright_from_world
from covimap.nodes.stored.status.coverage import THIN, WELL_COVERED, Edge, SharedPoints
from covimap.protocol.cameras import FISHEYE, PANORAMA, Camera
from covimap.protocol.snapshot import ModelSnapshot, PosedImage

_POINTS_PER_LAYER = 32_768
_IMAGES_PER_LAYER = 512
_FRUSTUM_EDGES = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4), (4, 1)]
_WIDEST_CORNER = np.radians(75)  # off the axis; a flatter pyramid would not show where a fisheye looks
_MAX_GAP = 30  # frames without a pose that a trajectory still bridges
_FRAMING_SAMPLE = 1200  # points, and a quarter as many cameras
_NEAR_SHARE = 0.93  # of the points, by distance from the cameras; the rest are background, or strays
_SHADES = 15  # of coverage; with more, every adjustment would change some colour in every layer
_ARROW_LENGTH = 3.0  # camera sizes
_MAX_TILT_DEVIATION_DEG = 3.0


@dataclass(frozen=True)
class Layer:
    """Segments (n, 2, 3) float32 of one `kind`, or points (n, 3) whose `colours` (n, 4) uint8 are RGB and coverage."""

    kind: str
    xyz: np.ndarray
    colours: np.ndarray | None = None

    def looks_like(self, other: "Layer", tolerance: float) -> bool:
        if self.xyz.shape != other.xyz.shape or not np.abs(self.xyz - other.xyz).max() <= tolerance:
            return False
        return self.colours is None or other.colours is None or np.array_equal(self.colours, other.colours)

    @cached_property
    def digest(self) -> str:
        return hashlib.blake2b(self.encoded(), digest_size=8).hexdigest()

    def encoded(self) -> bytes:
        return self.xyz.astype("<f4").tobytes() + (b"" if self.colours is None else self.colours.tobytes())


@dataclass(frozen=True)
class Framing:
    """How to look at a model: `upright` (3, 3) turns it z up; the rest is in the model's own frame and units.

    A view should hold the `sample` (n, 3). `looking` (3,) is the mean of the directions in which the cameras look.
    """

    upright: np.ndarray
    sample: np.ndarray
    looking: np.ndarray
    radius: float
    camera_size: float


def frame(model: ModelSnapshot) -> Framing:
    images = [image for image in model.images if image.id is not None]
    centres = np.array([image.centre for image in images[:: 4 * len(images) // _FRAMING_SAMPLE + 1]])
    points = model.xyz[:: len(model.xyz) // _FRAMING_SAMPLE + 1] if len(model.xyz) else centres
    distances = cdist(points, centres).min(axis=1)
    sample = np.concatenate([points[distances <= np.quantile(distances, _NEAR_SHARE)], centres])
    radius = float(np.linalg.norm(np.ptp(sample, axis=0))) / 2 or 1.0
    size = radius * float(np.clip(0.3 / np.sqrt(len(images)), 0.006, 0.06))
    size = 1.25 ** round(np.log(size) / np.log(1.25))  # in steps, so that most changes leave the outlines as they are
    looking = np.mean([image.cam_from_world[2, :3] for image in images], axis=0)
    return Framing(_upright(model), sample, looking, radius, size)


def _upright(model: ModelSnapshot) -> np.ndarray:
    """Return the rotation to z up: the georeference's, unless collinear positions leave its roll uncertain."""
    if model.world and model.world.tilt_deviation_deg <= _MAX_TILT_DEVIATION_DEG:
        return model.world.enu_rotation
    return upright_from_world(model)


def frusta(images: list[PosedImage], size: float) -> np.ndarray:
    """Return the line segments (n, 2, 3) of the cameras' frusta, which reach `size` from their centres."""
    outlines = [_outline(image.camera, image.width, image.height) for image in images]
    poses = np.repeat([image.cam_from_world for image in images], list(map(len, outlines)), axis=0)
    return ((size * np.concatenate(outlines) - poses[:, None, :, 3]) @ poses[:, :, :3]).astype(np.float32)


@lru_cache(64)
def _outline(camera: Camera, width: int, height: int) -> np.ndarray:
    """Return a camera's outline: a pyramid, or for a panorama a globe with a line to the image's centre."""
    if camera.model == PANORAMA:
        return np.concatenate([_rings(0.5), [[(0, 0, 0), (0, 0, 1)]]])
    half = np.array([width, height]) / 2 / optics.focal_lengths(camera)
    angle = np.hypot(*half)
    angle = min(angle, _WIDEST_CORNER) if camera.model == FISHEYE else np.arctan(angle)
    ray = np.append(np.sin(angle) * half / np.hypot(*half), np.cos(angle))
    return (ray * [(0, 0, 0), (-1, -1, 1), (1, -1, 1), (1, 1, 1), (-1, 1, 1)])[_FRUSTUM_EDGES,]


def _rings(radius: float) -> np.ndarray:
    """Return the segments (n, 2, 3) of a circle round each axis."""
    angles = np.linspace(0, 2 * np.pi, 25)
    circle = radius * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(25)])
    ring = np.stack([circle[:-1], circle[1:]], axis=1)
    return np.concatenate([np.roll(ring, axis, axis=2) for axis in range(3)])


def point_layers(model: ModelSnapshot, viewpoints: np.ndarray, max_points: int) -> dict[str, Layer]:
    """Split the points into layers by their ids, so that a point stays in its layer while others come and go."""
    ids = np.arange(len(model.xyz)) if model.point_ids is None else model.point_ids
    rows = np.flatnonzero(ids % max(1, -(-len(ids) // max_points)) == 0)
    numbers, starts = np.unique(ids[rows] // _POINTS_PER_LAYER, return_index=True)
    shades = np.round(np.interp(viewpoints, (THIN, WELL_COVERED), (0, _SHADES))) * (255 // _SHADES)
    colours = np.column_stack([model.colours, shades.astype(np.uint8)])
    return {
        f"points/{number}": Layer("points", model.xyz[part].astype(np.float32), colours[part])
        for number, part in zip(numbers, np.split(rows, starts[1:]), strict=False)
    }


def camera_layers(model: ModelSnapshot, loops: list[tuple[int, int]], size: float) -> dict[str, Layer]:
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
    """Return a line and rings for each loop's ends (n, 2, 3), which are often at one place."""
    return np.concatenate([ends, (ends[:, :1, None] + _rings(1.5 * size)).reshape(-1, 2, 3)]).astype(np.float32)


def _trajectories(model: ModelSnapshot) -> Iterator[np.ndarray]:
    for stream, group in groupby(model.images, lambda image: image.stream):
        if stream is not None:
            frames = list(group)
            centres = np.array([image.centre for image in frames], np.float32)
            joined = np.diff([image.index or 0 for image in frames]) <= _MAX_GAP
            segments = np.stack([centres[:-1], centres[1:]], axis=1)[joined]
            yield from (segments[n : n + _POINTS_PER_LAYER] for n in range(0, len(segments), _POINTS_PER_LAYER))


def advice_layers(
    images: dict[int, PosedImage], weak: list[int], links: list[SharedPoints], edges: list[Edge], size: float
) -> dict[str, Layer]:
    """Return layers for weak cameras, weak pairs, and an arrow from each image at the model's border."""
    layers = {}
    if weak:
        layers["weak cameras/0"] = Layer("weak cameras", frusta([images[image] for image in weak], size))
    if links:
        ends = [[images[link.first].centre, images[link.second].centre] for link in links]
        layers["weak links/0"] = Layer("weak links", np.array(ends, np.float32))
    if edges:
        arrows = [arrow(images[edge.image].centre, edge.direction, size) for edge in edges]
        layers["edges/0"] = Layer("edges", np.concatenate(arrows).astype(np.float32))
    return layers


def arrow(start: np.ndarray, direction: np.ndarray, size: float) -> np.ndarray:
    """Return an arrow as segments (5, 2, 3), each of which ends at the tip."""
    tip, sides = start + _ARROW_LENGTH * size * direction, np.linalg.svd(direction[None])[2][1:]
    barbs = tip + size * (0.3 * np.concatenate([sides, -sides]) - 0.8 * direction)
    return np.stack(np.broadcast_arrays(np.vstack([start, barbs]), tip), axis=1)
