"""Resolve control marks to observations in the mapper's images and frames."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL, READOUT
from covimap.nodes.sfm.geometry.estimators.marked_point import ControlObservations
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.control import Mark, MarkResidual
from covimap.protocol.tables import FramePose

FrameFinder = Callable[[int, int], tuple[int, FramePose | None]]  # like `Frames.find`

_SCREEN_PX = 2000  # a mark's deviation is a pixel, or the longer side over this if that is more


class MarkedImage(NamedTuple):
    """The picture that a mark is in: a photo's `image`, or with a `stream` a frame's index. The size is upright.

    `name` is its current name in the map. It differs from the mark's if the photo was removed and fed under another.
    """

    image: int
    width: int
    height: int
    turns: int = 0
    stream: int = 0
    name: str = ""


@dataclass(frozen=True)
class ControlObservation:
    """A mark's pixel `xy` (2,) in the sensor's frame, with its standard deviation."""

    mark: Mark
    picture: MarkedImage
    xy: np.ndarray
    deviation_px: float


def observation_of(mark: Mark, picture: MarkedImage | None) -> ControlObservation | MarkResidual:
    """Return the mark as an observation, or else a residual that says why it cannot be used."""
    if picture is None:
        return MarkResidual(mark.image, mark.line, "no photo", cause="is in no image of the map")
    width, height, turns = picture.width, picture.height, picture.turns
    mark = replace(mark, image=picture.name or mark.image)
    if not (0 <= mark.x <= width and 0 <= mark.y <= height):
        cause = f"lies outside its {width} x {height} pixels; was it made on a larger or a turned copy?"
        return MarkResidual(mark.image, mark.line, "outside", cause=cause)
    (xy,) = turn_pixels(np.array([[mark.x, mark.y]], float), width, height, turns)
    return ControlObservation(mark, picture, xy, max(1.0, max(width, height) / _SCREEN_PX))


class PosedObservation(NamedTuple):
    """An observation with a `cam_from_world` pose: the `image`'s `own`, or that of a frame anchored to it."""

    observation: ControlObservation
    image: int
    own: bool
    pose: np.ndarray
    intrinsics: np.ndarray


def stack_views(views: list[PosedObservation], noise: float) -> ControlObservations:
    """Stack one point's observations into arrays, with their deviations multiplied by `noise`."""
    poses, intrinsics = np.array([view.pose for view in views]), np.array([view.intrinsics for view in views])
    deviations = np.array([noise * view.observation.deviation_px for view in views])
    return ControlObservations(poses, intrinsics, np.array([view.observation.xy for view in views]), 1 / deviations)


def views_by_model(
    scene: Reconstruction, find_frame: FrameFinder, observations: Iterable[ControlObservation]
) -> dict[int, list[PosedObservation]]:
    found = defaultdict(list)
    for observation in observations:
        if view := _view(scene, find_frame, observation):
            found[scene.model_of(view.image)].append(view)
    return dict(found)


def _view(scene: Reconstruction, find_frame: FrameFinder, observation: ControlObservation) -> PosedObservation | None:
    a, marked = scene.arrays, observation.picture
    image, pose = find_frame(marked.stream, marked.image) if marked.stream else (marked.image, None)
    if _has_pose(scene, image):
        if scene.intrinsics(image)[READOUT] and len(features := scene.observed(image)):
            seen = scene.raw_xy(features)  # a rolling shutter has moved the mark like the nearest feature
            nearest = np.argmin(np.linalg.norm(seen - observation.xy, axis=1))
            observation = dataclasses.replace(observation, xy=observation.xy + a.xy[features[nearest]] - seen[nearest])
        return PosedObservation(observation, image, True, a.pose[image].copy(), scene.intrinsics(image).copy())
    if pose is None or not _has_pose(scene, pose.anchor):
        return None
    intrinsics = a.intrinsics[pose.camera].copy()
    intrinsics[FOCAL] *= pose.zoom
    cam_from_world = pose.cam_from_world(a.pose[pose.anchor], float(a.scale[pose.anchor]))
    return PosedObservation(observation, pose.anchor, False, cam_from_world, intrinsics)


def _has_pose(scene: Reconstruction, image: int) -> bool:
    return image in scene.pairs and image not in scene.pending
