"""What a point's marks say of it in one model, before its coordinates are heard."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.estimators.marked_point import ControlObservations, agreeing_marks
from covimap.nodes.sfm.mapping.ground_control.observations import PosedObservation, sightings
from covimap.protocol.control import ControlPoint

_MAX_ERROR = 6.0  # deviations of a mark
_MEDIAN_ERROR = 0.8  # likewise: what three good marks leave
_MAX_NOISE = 3.0
_NOISE_FROM_POINTS = 4  # among fewer, one wrong mark would set the median


@dataclass
class Reading:
    """The rows `good` of the `views` and their `marks` show one place. That is `xyz`, if they give a depth."""

    point: ControlPoint
    views: list[PosedObservation]
    marks: ControlObservations
    good: np.ndarray
    xyz: np.ndarray | None = None

    def keep(self, rows: np.ndarray) -> None:
        self.good, self.xyz = rows, self.marks[rows].intersect()

    def covariance(self) -> np.ndarray:
        """(3, 3) of `xyz`."""
        assert self.xyz is not None
        by_point = self.marks[self.good].linearise(self.xyz)[1]
        return np.linalg.inv(by_point.T @ by_point)


def read_points(seen: list[tuple[ControlPoint, list[PosedObservation]]]) -> tuple[list[Reading], float]:
    """Also by how much the marks are worse than careful ones."""
    all_marks = (sightings(views, 1.0) for _, views in seen)
    errors = [np.median(marks.errors(xyz)) for marks in all_marks if (xyz := marks.intersect()) is not None]
    noise = 1.0
    if len(errors) >= _NOISE_FROM_POINTS:
        noise = float(np.clip(np.median(errors) / _MEDIAN_ERROR, 1.0, _MAX_NOISE))
    readings = [Reading(point, views, sightings(views, noise), np.zeros(0, int)) for point, views in seen]
    for reading in readings:
        if (rows := agreeing_marks(reading.marks, _MAX_ERROR)) is not None:
            reading.keep(rows)
    return readings, noise
