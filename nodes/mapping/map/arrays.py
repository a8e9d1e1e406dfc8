"""The map's arrays, as compiled kernels see them. A link or an id of -1 means none."""

from typing import NamedTuple

import numpy as np


class Arrays(NamedTuple):
    # By image.
    pose: np.ndarray  # (3, 4) cam_from_world
    model: np.ndarray
    camera: np.ndarray
    keyframe: np.ndarray
    level: np.ndarray
    unit: np.ndarray  # the length in which the poses of `frames` frames are stored relative to this one
    frames: np.ndarray
    first: np.ndarray  # its features are `first` to `end`
    end: np.ndarray
    seen_changed: np.ndarray  # its observations are yet to be saved
    tally: np.ndarray  # scratch, left zero

    # By camera.
    lens: np.ndarray  # see lens.py

    # By feature, numbered across all images.
    xy: np.ndarray
    weight: np.ndarray  # 1 / noise
    colour: np.ndarray
    image: np.ndarray
    point: np.ndarray
    sibling: np.ndarray  # the next feature of its track
    edge: np.ndarray  # its first match

    # By edge. A match is two adjacent edges, one for each direction.
    target: np.ndarray
    next_edge: np.ndarray

    # By point.
    xyz: np.ndarray
    head: np.ndarray  # the first feature of its track
    length: np.ndarray  # 0 in an unused slot
    point_changed: np.ndarray
    point_mark: np.ndarray  # scratch, left false
    spare: np.ndarray  # a stack of unused slots

    sizes: np.ndarray  # slots ever used, and the height of `spare`


def _ids() -> np.ndarray:
    return np.zeros(0, np.int32)


def _flags() -> np.ndarray:
    return np.zeros(0, np.bool_)


def empty_arrays() -> Arrays:
    return Arrays(
        pose=np.zeros((0, 3, 4)),
        unit=np.zeros(0),
        lens=np.zeros((0, 9)),
        xy=np.zeros((0, 2), np.float32),
        weight=np.zeros(0, np.float32),
        colour=np.zeros((0, 3), np.uint8),
        xyz=np.zeros((0, 3)),
        sizes=np.zeros(2, np.int64),
        **{name: _flags() for name in ("keyframe", "seen_changed", "point_changed", "point_mark")},
        **{name: _ids() for name in ("model", "camera", "level", "frames", "first", "end", "tally", "image")},
        **{name: _ids() for name in ("point", "sibling", "edge", "target", "next_edge", "head", "length", "spare")},
    )


BY_IMAGE = Arrays._fields[: Arrays._fields.index("lens")]
BY_FEATURE = Arrays._fields[Arrays._fields.index("xy") : Arrays._fields.index("target")]
BY_EDGE = ("target", "next_edge")
BY_POINT = Arrays._fields[Arrays._fields.index("xyz") : Arrays._fields.index("sizes")]
STARTING_AT_NONE = frozenset({"model", "camera", "point", "sibling", "edge", "head"})
