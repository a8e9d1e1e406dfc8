"""Marks as the mapper knows them: pixels of its images and frames."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from covimap.nodes.geometry.cameras.layout import FOCAL
from covimap.nodes.geometry.estimators.marked_point import Sightings
from covimap.nodes.mapping.map.scene import Scene
from covimap.nodes.mapping.streams.frames import Frames
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.control import Mark, MarkResidual

_SCREEN_PX = 2000  # a mark is good to a pixel, or to so small a part of the longer side


class Picture(NamedTuple):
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
class Spot:
    """`xy` (2,) is in the sensor's frame, and good to `deviation_px`."""

    mark: Mark
    picture: Picture
    xy: np.ndarray
    deviation_px: float


def spot_of(mark: Mark, picture: Picture | None) -> Spot | MarkResidual:
    """Or why the mark is of no use."""
    if picture is None:
        return MarkResidual(mark.image, mark.line, "no photo", cause="is in no image of the map")
    width, height, turns = picture.width, picture.height, picture.turns
    mark = replace(mark, image=picture.name or mark.image)
    if not (0 <= mark.x <= width and 0 <= mark.y <= height):
        cause = f"lies outside its {width} x {height} pixels; was it made on a larger or a turned copy?"
        return MarkResidual(mark.image, mark.line, "outside", cause=cause)
    (xy,) = turn_pixels(np.array([[mark.x, mark.y]], float), width, height, turns)
    return Spot(mark, picture, xy, max(1.0, max(width, height) / _SCREEN_PX))


class View(NamedTuple):
    """A spot whose picture has a pose. That is its `own`, or relative to the `image`."""

    spot: Spot
    image: int
    own: bool
    pose: np.ndarray
    lens: np.ndarray


def sightings(views: list[View], noise: float) -> Sightings:
    """`noise` is a factor on their deviations."""
    poses, lenses = np.array([view.pose for view in views]), np.array([view.lens for view in views])
    deviations = np.array([noise * view.spot.deviation_px for view in views])
    return Sightings(poses, lenses, np.array([view.spot.xy for view in views]), 1 / deviations)


def views_by_model(scene: Scene, frames: Frames, spots: Iterable[Spot]) -> dict[int, list[View]]:
    found = defaultdict(list)
    for spot in spots:
        if view := _view(scene, frames, spot):
            found[scene.model_of(view.image)].append(view)
    return dict(found)


def _view(scene: Scene, frames: Frames, spot: Spot) -> View | None:
    image, stream = spot.picture.image, spot.picture.stream
    if stream:
        index, described = image, frames.described.get(stream, [])
        row = bisect_left(described, (index, -1))
        image = described[row][1] if row < len(described) and described[row][0] == index else -1
        if not _has_pose(scene, image) and (pose := frames.store.pose(stream, index)) and _has_pose(scene, pose.anchor):
            lens = scene.arrays.lens[pose.camera].copy()
            lens[FOCAL] *= pose.zoom
            return View(spot, pose.anchor, False, frames.cam_from_world(pose), lens)
    if not _has_pose(scene, image):
        return None
    return View(spot, image, True, scene.arrays.pose[image].copy(), scene.lens(image).copy())


def _has_pose(scene: Scene, image: int) -> bool:
    return image in scene.pairs and image not in scene.pending
