"""A consistent copy of a map's models, in the pixels of the upright images."""

from dataclasses import dataclass, replace

import numpy as np

from covimap.protocol import tables
from covimap.protocol.cameras import Camera, turn_pixels, turn_rotation
from covimap.protocol.folder import MapFolder
from covimap.protocol.names import frame_name
from covimap.protocol.removals import read_remains
from covimap.protocol.status import model_order
from covimap.protocol.store import Transaction, reading
from covimap.protocol.world import Georeference


@dataclass(frozen=True)
class PosedImage:
    """`cam_from_world` is (3, 4), with x right, y down and z forward.

    The image sees rows `points` (n,) of its model's arrays at pixels `xy` (n, 2). A frame has the name of its
    `stream`, its `index` and its `time` in seconds. One that was not described has no `id` and sees no points.
    """

    id: int | None
    name: str
    width: int
    height: int
    camera: Camera
    cam_from_world: np.ndarray
    keyframe: bool
    points: np.ndarray
    xy: np.ndarray
    stream: str | None = None
    index: int | None = None
    time: float | None = None

    @property
    def centre(self) -> np.ndarray:
        return -self.cam_from_world[:, :3].T @ self.cam_from_world[:, 3]


@dataclass(frozen=True)
class ModelSnapshot:
    """One model: its photos, then its frames in order; its points (n, 3) float64, and their RGB (n, 3) uint8.

    `id` and the rising `point_ids` (n,) are the mapper's, and tell what is the same in two snapshots. `world` takes
    the map's own frame to the Earth, if positions or control points place the model.
    """

    images: list[PosedImage]
    xyz: np.ndarray
    colours: np.ndarray
    id: int = 0
    point_ids: np.ndarray | None = None
    world: Georeference | None = None


def seen_by(model: ModelSnapshot, images: list[PosedImage]) -> ModelSnapshot:
    """The model with these images, and the points that two of them still see."""
    kept = np.bincount(np.concatenate([image.points for image in images]), minlength=len(model.xyz)) >= 2
    rows = np.cumsum(kept) - 1
    images = [replace(i, points=rows[i.points[kept[i.points]]], xy=i.xy[kept[i.points]]) for i in images]
    return ModelSnapshot(images, model.xyz[kept], model.colours[kept], model.id, world=model.world)


def read_models(folder: MapFolder) -> list[ModelSnapshot]:
    """Every model, largest first, as of one commit of the mapper."""
    with reading(folder.store("mapping")) as txn:
        state = read_remains(folder, txn).state
        placements = tables.PLACEMENTS.by_id(txn)
        calibrations = tables.CALIBRATIONS.by_id(txn)
        observations = tables.OBSERVATIONS.by_id(txn)
        xyz, colours = read_points(txn)
        followed = dict(tables.FRAME_POSES.items(txn))
    with reading(folder.store("ingest")) as txn:
        photos, streams = tables.PHOTOS.by_id(txn), tables.STREAMS.by_id(txn)
        frames = {i: tables.FRAMES.get(txn, p.frame.stream, p.frame.index) for i, p in photos.items() if p.frame}

    members: dict[int, list[int]] = {model: [] for model in model_order(state)}
    for image, placement in placements.items():
        if placement.model in members and image in photos:  # a removal reaches the mapper last
            members[placement.model].append(image)

    models = []
    for model, images in members.items():
        if not images:
            continue
        seen, counts = np.unique(np.concatenate([observations[image].points for image in images]), return_counts=True)
        points = seen[counts >= 2]
        posed = []
        for i in images:
            described = _upright(
                i, photos[i], placements[i], calibrations[placements[i].camera], observations[i], points
            )
            if (place := photos[i].frame) and (frame := frames[i]):
                described = replace(described, stream=streams[place.stream].name, index=place.index, time=frame.time)
            posed.append(described)
        posed += [
            _followed(streams[stream], index, pose, placements[pose.anchor], calibrations[pose.camera].camera)
            for (stream, index), pose in followed.items()
            if placements[pose.anchor].model == model and stream in streams
        ]
        posed.sort(key=lambda image: (image.stream or "", image.index or 0))
        models.append(ModelSnapshot(posed, xyz[points], colours[points], model, points, state.models[model].world))
    return models


def read_points(txn: Transaction) -> tuple[np.ndarray, np.ndarray]:
    """Positions and colours of all the mapper's point slots."""
    blocks = tables.POINTS.by_id(txn)
    size = tables.POINTS_PER_BLOCK
    count = (max(blocks, default=-1) + 1) * size
    xyz, colours = np.zeros((count, 3)), np.zeros((count, 3), np.uint8)
    for number, block in blocks.items():
        rows = slice(number * size, number * size + len(block.xyz))
        xyz[rows], colours[rows] = block.xyz, block.colours
    return xyz, colours


def _followed(
    stream: tables.Stream, index: int, pose: tables.FramePose, anchor: tables.Placement, camera: Camera
) -> PosedImage:
    cam_from_world = pose.cam_from_world(np.reshape(anchor.cam_from_world, (3, 4)), anchor.unit)
    if pose.zoom != 1:
        camera = Camera(
            camera.model, tuple(x * pose.zoom if name[0] == "f" else x for name, x in camera.named().items())
        )
    view = stream.width, stream.height, camera, cam_from_world, False, np.zeros(0, int), np.zeros((0, 2))
    return PosedImage(None, frame_name(stream.name, index), *view, stream.name, index, pose.time)


def _upright(
    image: int,
    photo: tables.Photo,
    placement: tables.Placement,
    calibration: tables.Calibration,
    observations: tables.Observations,
    points: np.ndarray,
) -> PosedImage:
    back = (calibration.width, calibration.height, -photo.turns)
    rows = np.searchsorted(points, observations.points)
    kept = rows < len(points)
    kept[kept] = points[rows[kept]] == observations.points[kept]
    return PosedImage(
        id=image,
        name=photo.name,
        width=photo.width,
        height=photo.height,
        camera=calibration.camera.turned(*back),
        cam_from_world=turn_rotation(-photo.turns) @ np.reshape(placement.cam_from_world, (3, 4)),
        keyframe=placement.keyframe,
        points=rows[kept],
        xy=turn_pixels(observations.xy[kept].astype(float), *back),
    )
