"""The map's arrays, as compiled kernels see them. A link or an id of -1 means none."""

from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.geometry.cameras.layout import NUM_PARAMS, SIZE


class Journal(NamedTuple):
    """The rows that have changed since `Reconstruction.take_journal`, so that only that is saved."""

    placements: np.ndarray  # by image
    observations: np.ndarray  # by image
    points: np.ndarray


class Arrays(NamedTuple):
    # By image. A frame is a moment, and owns the pose. It has the id of its first image.
    pose: np.ndarray  # (3, 4) cam_from_world, which follows from the next three
    frame: np.ndarray
    frame_from_world: np.ndarray  # (3, 4), of the frame with this id
    cam_from_frame: np.ndarray  # (3, 4)
    velocity: np.ndarray  # (6,) see geometry/rolling_shutter.py, or zero; its lengths are in units of `scale`
    scale: np.ndarray  # the product of the scale corrections since it registered; lengths kept beside it follow this
    model: np.ndarray
    camera: np.ndarray
    keyframe: np.ndarray
    level: np.ndarray
    first: np.ndarray  # its features are `first` to `end`
    end: np.ndarray
    tracked: np.ndarray  # so many points that were followed through a video come after its described features

    # By camera.
    intrinsics: np.ndarray  # see geometry/cameras/layout.py
    size: np.ndarray  # width and height
    group: np.ndarray  # the first camera of its group
    own: np.ndarray  # (TERMS,) what it does not share with that

    # By feature, numbered across all images.
    xy: np.ndarray  # as a global shutter would have seen it
    skew: np.ndarray  # (2,) see geometry/rolling_shutter.py
    weight: np.ndarray  # 1 / noise
    colour: np.ndarray
    image: np.ndarray
    edge: np.ndarray  # its first match
    point: np.ndarray
    sibling: np.ndarray  # the next feature of its track

    # By edge. A match is two adjacent edges, one for each direction.
    target: np.ndarray
    next_edge: np.ndarray

    # By point.
    xyz: np.ndarray
    head: np.ndarray  # the first feature of its track
    length: np.ndarray  # 0 in an unused slot, and `UNLOADED` if its track is only in the store

    spare: np.ndarray  # a stack of unused slots
    slots: np.ndarray  # how many were ever used, and the height of `spare`
    journal: Journal


def _fields(first: str, end: str) -> tuple[str, ...]:
    return Arrays._fields[Arrays._fields.index(first) : Arrays._fields.index(end)]


BY_IMAGE = _fields("pose", "intrinsics")
BY_CAMERA = _fields("intrinsics", "xy")
BY_FEATURE = _fields("xy", "target")
BY_EDGE = _fields("target", "xyz")
BY_POINT = _fields("xyz", "spare")
INPUT = _fields("xy", "point")  # of the features: what no operation on a model changes, but for rectification
STARTING_AT_NONE = frozenset({"model", "camera", "head"})
UNLOADED = -1


def empty_arrays() -> Arrays:
    others = {
        "pose": np.zeros((0, 3, 4)),
        "frame_from_world": np.zeros((0, 3, 4)),
        "cam_from_frame": np.zeros((0, 3, 4)),
        "velocity": np.zeros((0, 6)),
        "scale": np.zeros(0),
        "keyframe": np.zeros(0, np.bool_),
        "intrinsics": np.zeros((0, SIZE)),
        "size": np.zeros((0, 2), np.int32),
        "own": np.zeros((0, NUM_PARAMS), np.bool_),
        "xy": np.zeros((0, 2), np.float32),
        "skew": np.zeros((0, 2), np.float32),
        "weight": np.zeros(0, np.float32),
        "colour": np.zeros((0, 3), np.uint8),
        "xyz": np.zeros((0, 3)),
        "slots": np.zeros(2, np.int64),
    }
    ids = {name: np.zeros(0, np.int32) for name in Arrays._fields[:-1]}
    return Arrays(**ids | others, journal=Journal(*np.zeros((3, 0), np.bool_)))
