"""The horizontal positions of images. Heights are ignored, since those of two sources may differ by a datum."""

import math

import numpy as np

from covimap.nodes.sfm.common.columns import grown
from covimap.protocol.positions import METRES_PER_DEGREE, Position

_RADIUS_M = math.degrees(METRES_PER_DEGREE)
_UNSTATED_M = 5.0  # the deviation of a position that states none: a phone's, between houses


class ImagePositions:
    """Distances between the images that have a position. A distance is None unless both have one."""

    def __init__(self) -> None:
        self._rows: dict[int, int] = {}  # by image
        self._images: list[int] = []  # by row
        self._table = np.zeros((0, 4))  # a point on a sphere, and its deviation

    def put(self, image: int, position: Position | None) -> None:
        self.forget(image)
        if position is not None:
            row = self._rows[image] = len(self._images)
            self._images.append(image)
            self._table = grown(self._table, row + 1)
            north, east = math.radians(position.latitude), math.radians(position.longitude)
            unit = np.array([math.cos(north) * math.cos(east), math.cos(north) * math.sin(east), math.sin(north)])
            self._table[row] = *(_RADIUS_M * unit), position.horizontal_m or _UNSTATED_M

    def forget(self, image: int) -> None:
        if (row := self._rows.pop(image, None)) is not None and (last := self._images.pop()) != image:
            self._rows[last], self._images[row], self._table[row] = row, last, self._table[len(self._images)]

    def distance_m(self, first: int, second: int) -> float | None:
        if first not in self._rows or second not in self._rows:
            return None
        return math.dist(self._table[self._rows[first], :3], self._table[self._rows[second], :3])

    def deviation_m(self, first: int, second: int) -> float:
        """Return the standard deviation of the distance between two images."""
        return math.hypot(self._table[self._rows[first], 3], self._table[self._rows[second], 3])

    def nearest(self, image: int, count: int) -> list[int]:
        """Return the nearest images, nearest first. An exactly repeated position is stale or typed, and is ignored."""
        if image not in self._rows or not count:
            return []
        offsets = self._table[: len(self._images), :3] - self._table[self._rows[image], :3]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        rows = np.flatnonzero(squares)
        if len(rows) > count:
            rows = rows[squares[rows] <= np.partition(squares[rows], count - 1)[count - 1]]
        return [image for _, image in sorted((squares[row], self._images[row]) for row in rows.tolist())[:count]]
