"""Triangulate control points from their marks in one model, without using their surveyed coordinates."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.estimators.marked_point import ControlObservations, agreeing_marks
from covimap.nodes.sfm.mapping.ground_control.observations import PosedObservation, stack_views
from covimap.protocol.control import ControlPoint

_MAX_ERROR = 6.0  # in deviations of a mark
_MEDIAN_ERROR = 0.8  # likewise: the median residual of three good marks
_MAX_NOISE = 3.0
_NOISE_FROM_POINTS = 4  # among fewer, one wrong mark would set the median


@dataclass
class MarkedPoint:
    """A control point's `views` and `marks` in one model. The rows `good` are inliers, which may give `xyz`."""

    point: ControlPoint
    views: list[PosedObservation]
    marks: ControlObservations
    good: np.ndarray
    xyz: np.ndarray | None = None

    def keep(self, rows: np.ndarray) -> None:
        self.good, self.xyz = rows, self.marks[rows].intersect()

    def covariance(self) -> np.ndarray:
        """Return the covariance (3, 3) of `xyz`."""
        assert self.xyz is not None
        by_point = self.marks[self.good].linearise(self.xyz)[1]
        return np.linalg.inv(by_point.T @ by_point)


def triangulate_marks(seen: list[tuple[ControlPoint, list[PosedObservation]]]) -> tuple[list[MarkedPoint], float]:
    """Triangulate each point robustly. Also return the factor by which the marks are noisier than careful ones."""
    all_marks = (stack_views(views, 1.0) for _, views in seen)
    errors = [np.median(marks.errors(xyz)) for marks in all_marks if (xyz := marks.intersect()) is not None]
    noise = 1.0
    if len(errors) >= _NOISE_FROM_POINTS:
        noise = float(np.clip(np.median(errors) / _MEDIAN_ERROR, 1.0, _MAX_NOISE))
    points = [MarkedPoint(point, views, stack_views(views, noise), np.zeros(0, int)) for point, views in seen]
    for marked in points:
        if (rows := agreeing_marks(marked.marks, _MAX_ERROR)) is not None:
            marked.keep(rows)
    return points, noise
