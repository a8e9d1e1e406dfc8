"""Turn the accepted control points and distances into constraints for georegistration and bundle adjustment."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.priors.control_points import ControlPointsPrior, Target
from covimap.nodes.sfm.geometry.adjustment.problem import Prior
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.world.placement import Scale
from covimap.nodes.sfm.mapping.georegistration.fitting import ControlTies, Fit
from covimap.nodes.sfm.mapping.ground_control.observations import (
    ControlObservation,
    FrameFinder,
    PosedObservation,
    stack_views,
    views_by_model,
)
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.world import to_enu

_UNKNOWN_HEIGHT_DEVIATION_M = 1e3


@dataclass(frozen=True)
class AcceptedPoint:
    """A control point with its inlier `observations`. `place` (3,) is geodetic, with NaN for an unused height.

    `survey_m` and `marks_m` (3,) are the deviations of survey and triangulation. `noise` scales those of the pixels.
    """

    name: str
    observations: list[ControlObservation]
    place: np.ndarray
    survey_m: np.ndarray
    marks_m: np.ndarray
    noise: float


class ControlConstraints:
    """The accepted `points` and `scales`, by the model that they were screened in. Points follow their images.

    A model's prior `weights` (2,) divide the horizontal and the vertical deviations in an adjustment.
    """

    def __init__(self, scene: Reconstruction, find_frame: FrameFinder) -> None:
        self.points: dict[int, list[AcceptedPoint]] = {}
        self.scales: dict[int, Scale] = {}
        self.weights: dict[int, np.ndarray] = {}
        self._scene = scene
        self._find_frame = find_frame

    def for_duplicate(self, scene: Reconstruction) -> "ControlConstraints":
        """Return a copy for another thread. Frame poses are read now, since only the mapper's thread may read them."""
        marked = (seen.picture for points in self.points.values() for point in points for seen in point.observations)
        frames = {(m.stream, m.image): self._find_frame(m.stream, m.image) for m in marked if m.stream}
        other = ControlConstraints(scene, lambda stream, index: frames[stream, index])
        other.points, other.scales, other.weights = dict(self.points), dict(self.scales), dict(self.weights)
        return other

    def ties(self, model: int) -> ControlTies:
        rows = [
            (xyz, point.place, np.hypot(point.survey_m, point.marks_m))
            for point, views in self._seen_in(model)
            if (xyz := stack_views(views, point.noise).intersect()) is not None
        ]
        xyz, place, deviation = np.reshape(rows, (-1, 3, 3)).swapaxes(0, 1)
        return xyz, place, deviation

    def scale(self, model: int) -> Scale | None:
        return self.scales.get(model)

    def images(self, model: int) -> list[int]:
        return sorted({view.image for _, views in self._seen_in(model) for view in views})

    def priors(self, model: int, part: Part, fit: Fit | None) -> list[Prior]:
        if fit is None:
            return []
        row_of, targets = {image: row for row, image in enumerate(part.images.tolist())}, []
        prior_weight = self.weights.get(model, np.ones(2))[[0, 0, 1]]
        for point, views in self._seen_in(model):
            xyz = stack_views(views, point.noise).intersect()
            within = [view for view in views if view.image in row_of]
            if not within or (xyz is None and np.isnan(point.place[2])):
                continue
            xy = np.array([view.observation.xy if view.own else self._in_anchor(view, xyz) for view in within])
            if (seen := np.isfinite(xy[:, 0])).any():
                rows = np.array([row_of[view.image] for view in within])
                weight = stack_views(within, point.noise).weight * prior_weight.max()
                surveyed = in_map(fit, point.place, point.survey_m / prior_weight, xyz)
                targets.append(Target(rows[seen], xy[seen], weight[seen], *surveyed))
        return [ControlPointsPrior.of(part.problem, targets)] if targets else []

    def _in_anchor(self, view: PosedObservation, xyz: np.ndarray | None) -> np.ndarray:
        """Project the point into a tracked frame's anchor image, which stands in for the frame. NaN without `xyz`."""
        if xyz is None:
            return np.full(2, np.nan)
        pose = self._scene.arrays.pose[view.image]
        return pixels(self._scene.intrinsics(view.image), (pose[:, :3] @ xyz + pose[:, 3])[None])[0]

    def _seen_in(self, model: int) -> Iterator[tuple[AcceptedPoint, list[PosedObservation]]]:
        for point in (point for points in self.points.values() for point in points):
            if views := views_by_model(self._scene, self._find_frame, point.observations).get(model):
                yield point, views


def in_map(
    fit: Fit, place: np.ndarray, deviation_m: np.ndarray, xyz: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a geodetic `place` and its covariance in the model's frame. A missing height is taken from `xyz`."""
    if np.isnan(place[2]):
        assert xyz is not None
        place = np.append(place[:2], fit.world.geodetic(xyz)[2])
        deviation_m = np.append(deviation_m[:2], _UNKNOWN_HEIGHT_DEVIATION_M)
    map_from_enu = fit.placement.enu_from_map.inverse()
    root = map_from_enu.scale * map_from_enu.rotation * deviation_m
    return map_from_enu.points(to_enu(place, fit.world.origin)), root @ root.T
