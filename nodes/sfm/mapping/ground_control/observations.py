"""Marks as the mapper knows them: pixels of its images and frames."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.cameras.layout import FOCAL
from covimap.nodes.sfm.geometry.estimators.marked_point import ControlObservations
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.control import Mark, MarkResidual
from covimap.protocol.tables import FramePose

FrameFinder = Callable[[int, int], tuple[int, FramePose | None]]  # like `Frames.find`

_SCREEN_PX = 2000  # a mark is good to a pixel, or to so small a part of the longer side


class MarkedImage(NamedTuple):
    """A photo's `image`, or with a `stream` a frame's index. The size is the upright one.

    `name` is the one that it has in the map now, which is not its marks' if it was removed and came back under another.
    """

    image: int
    width: int
    height: int
    turns: int = 0
    stream: int = 0
    name: str = ""


@dataclass(frozen=True)
class ControlObservation:
    """`xy` (2,) is in the sensor's frame, and good to `deviation_px`."""

    mark: Mark
    picture: MarkedImage
    xy: np.ndarray
    deviation_px: float


def observation_of(mark: Mark, picture: MarkedImage | None) -> ControlObservation | MarkResidual:
    """Or why the mark is of no use."""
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
    """A spot whose picture has a pose. That is its `own`, or relative to the `image`."""

    observation: ControlObservation
    image: int
    own: bool
    pose: np.ndarray
    intrinsics: np.ndarray


def sightings(views: list[PosedObservation], noise: float) -> ControlObservations:
    """`noise` is a factor on their deviations."""
    poses, lenses = np.array([view.pose for view in views]), np.array([view.intrinsics for view in views])
    deviations = np.array([noise * view.observation.deviation_px for view in views])
    return ControlObservations(poses, lenses, np.array([view.observation.xy for view in views]), 1 / deviations)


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
        return PosedObservation(observation, image, True, a.pose[image].copy(), scene.intrinsics(image).copy())
    if pose is None or not _has_pose(scene, pose.anchor):
        return None
    intrinsics = a.intrinsics[pose.camera].copy()
    intrinsics[FOCAL] *= pose.zoom
    cam_from_world = pose.cam_from_world(a.pose[pose.anchor], float(a.scale[pose.anchor]))
    return PosedObservation(observation, pose.anchor, False, cam_from_world, intrinsics)


def _has_pose(scene: Reconstruction, image: int) -> bool:
    return image in scene.pairs and image not in scene.pending
