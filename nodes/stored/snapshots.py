"""Copy the models of a stored map into memory, in the pixels of the upright images."""

from dataclasses import replace

import numpy as np

from covimap.nodes.stored.reader import StoredMap
from covimap.protocol.cameras import Camera, turn_pixels, turn_rotation
from covimap.protocol.features import read_frame
from covimap.protocol.folder import MapFolder
from covimap.protocol.names import frame_name
from covimap.protocol.rigs import RigSlot
from covimap.protocol.snapshot import ModelSnapshot, PosedImage


def read_models(folder: MapFolder) -> list[ModelSnapshot]:
    with StoredMap.open(folder) as stored:
        return snapshots_of(stored)


def snapshots_of(stored: StoredMap) -> list[ModelSnapshot]:
    """Return every model with its poses and points, largest first."""
    models, (xyz, colours) = [], stored.points
    for model, members in stored.members.items():
        points = stored.point_ids(model)
        images = [_described_image(stored, image, points) for image in members]
        images += [
            _tracked_frame(stored, stream, index)
            for (stream, index), pose in stored.frame_poses.items()
            if stored.placements[pose.anchor].model == model and stream in stored.streams
        ]
        images.sort(key=lambda image: (image.stream or "", image.index or 0))
        models.append(ModelSnapshot(images, xyz[points], colours[points], model, points, stored.models[model].world))
    return models


def seen_by(model: ModelSnapshot, images: list[PosedImage]) -> ModelSnapshot:
    """Return the model with only these images, and the points that two of them still see."""
    kept = np.bincount(np.concatenate([image.points for image in images]), minlength=len(model.xyz)) >= 2
    rows = np.cumsum(kept) - 1
    images = [replace(i, points=rows[i.points[kept[i.points]]], xy=i.xy[kept[i.points]]) for i in images]
    return ModelSnapshot(images, model.xyz[kept], model.colours[kept], model.id, world=model.world)


def upright_pose(stored: StoredMap, image: int) -> tuple[Camera, np.ndarray]:
    """Return a registered image's camera and `cam_from_world` (3, 4), turned from the sensor's frame to upright."""
    turns, placement = -stored.photos[image].turns, stored.placements[image]
    calibration = stored.calibrations[placement.camera]
    camera = calibration.camera.turned(calibration.width, calibration.height, turns)
    return camera, turn_rotation(turns) @ np.reshape(placement.cam_from_world, (3, 4))


def _described_image(stored: StoredMap, image: int, points: np.ndarray) -> PosedImage:
    """Return a photo or a described frame, with its observations as rows of the model's rising ids `points`."""
    photo, placement, observations = stored.photos[image], stored.placements[image], stored.observations[image]
    calibration = stored.calibrations[placement.camera]
    rows = np.searchsorted(points, observations.points)
    kept = rows < len(points)
    kept[kept] = points[rows[kept]] == observations.points[kept]
    xy = turn_pixels(observations.xy[kept].astype(float), calibration.width, calibration.height, -photo.turns)
    camera, pose = upright_pose(stored, image)
    posed = PosedImage(image, photo.name, photo.width, photo.height, camera, pose, placement.keyframe, rows[kept], xy)
    posed = replace(posed, time=photo.time, slot=photo.slot)
    if photo.frame and (frame := read_frame(stored.ingest, photo)):
        return replace(posed, stream=stored.streams[photo.frame.stream].name, index=photo.frame.index, time=frame.time)
    return posed


def _tracked_frame(stored: StoredMap, number: int, index: int) -> PosedImage:
    """Return a frame that was not described. Its pose is stored relative to an anchor image."""
    stream, pose = stored.streams[number], stored.frame_poses[number, index]
    anchor, camera = stored.placements[pose.anchor], stored.calibrations[pose.camera].camera
    cam_from_world = pose.cam_from_world(np.reshape(anchor.cam_from_world, (3, 4)), anchor.unit)
    if pose.zoom != 1:
        params = (value * pose.zoom if name[0] == "f" else value for name, value in camera.named().items())
        camera = Camera(camera.model, tuple(params))
    view = stream.width, stream.height, camera, cam_from_world, False, np.zeros(0, int), np.zeros((0, 2))
    slot = RigSlot.at_time(stream.hints.sensor, pose.time)
    return PosedImage(None, frame_name(stream.name, index), *view, stream.name, index, pose.time, slot)
