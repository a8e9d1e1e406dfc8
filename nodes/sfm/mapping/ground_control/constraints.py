"""The points and distances that are believed, as the placer and the adjustment take them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.geometry.adjustment.priors.control_points import ControlPointsPrior, Target
from covimap.nodes.sfm.geometry.adjustment.problem import Prior
from covimap.nodes.sfm.geometry.cameras.projection import pixels
from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.sfm.mapping.georegistration.fitting import ControlTies, Fit
from covimap.nodes.sfm.mapping.ground_control.observations import (
    ControlObservation,
    FrameFinder,
    PosedObservation,
    sightings,
    views_by_model,
)
from covimap.nodes.sfm.scene.part import Part
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.world import to_enu

_ANY_HEIGHT_M = 1e3


@dataclass(frozen=True)
class AcceptedPoint:
    """A control point with its good `observations`. `place` (3,) is geodetic, with NaN for a height that is not used.

    `survey_m` and `marks_m` (3,) are the deviations of the two sides. `noise` is the factor on those of the spots.
    """

    name: str
    observations: list[ControlObservation]
    place: np.ndarray
    survey_m: np.ndarray
    marks_m: np.ndarray
    noise: float


class ControlConstraints:
    """`points` and `scales` are by the model that they were judged in. Points follow their images into any other.

    A model's `insistence` (2,) divides the deviations of the ground plan and of the height in an adjustment.
    """

    def __init__(self, scene: Reconstruction, find_frame: FrameFinder) -> None:
        self.points: dict[int, list[AcceptedPoint]] = {}
        self.scales: dict[int, tuple[float, float]] = {}
        self.insistence: dict[int, np.ndarray] = {}
        self._scene = scene
        self._find_frame = find_frame

    def for_duplicate(self, scene: Reconstruction) -> "ControlConstraints":
        """The poses of marked frames are read now, since only the mapper's thread may read their store."""
        marked = (seen.picture for points in self.points.values() for point in points for seen in point.observations)
        frames = {(m.stream, m.image): self._find_frame(m.stream, m.image) for m in marked if m.stream}
        other = ControlConstraints(scene, lambda stream, index: frames[stream, index])
        other.points, other.scales, other.insistence = dict(self.points), dict(self.scales), dict(self.insistence)
        return other

    def ties(self, model: int) -> ControlTies:
        rows = [
            (xyz, held.place, np.hypot(held.survey_m, held.marks_m))
            for held, views in self._seen_in(model)
            if (xyz := sightings(views, held.noise).intersect()) is not None
        ]
        xyz, place, deviation = np.reshape(rows, (-1, 3, 3)).swapaxes(0, 1)
        return xyz, place, deviation

    def scale(self, model: int) -> tuple[float, float] | None:
        return self.scales.get(model)

    def images(self, model: int) -> list[int]:
        return sorted({view.image for _, views in self._seen_in(model) for view in views})

    def priors(self, model: int, part: Part, fit: Fit | None) -> list[Prior]:
        if fit is None:
            return []
        row_of, targets = {image: row for row, image in enumerate(part.images.tolist())}, []
        insistence = self.insistence.get(model, np.ones(2))[[0, 0, 1]]
        for held, views in self._seen_in(model):
            xyz = sightings(views, held.noise).intersect()
            within = [view for view in views if view.image in row_of]
            if not within or (xyz is None and np.isnan(held.place[2])):
                continue
            xy = np.array([view.observation.xy if view.own else self._in_anchor(view, xyz) for view in within])
            if (seen := np.isfinite(xy[:, 0])).any():
                rows, weight = np.array([row_of[view.image] for view in within]), sightings(within, held.noise).weight
                surveyed = in_map(fit, held.place, held.survey_m / insistence, xyz)
                targets.append(Target(rows[seen], xy[seen], weight[seen] * insistence.max(), *surveyed))
        return [ControlPointsPrior.of(part.problem, targets)] if targets else []

    def _in_anchor(self, view: PosedObservation, xyz: np.ndarray | None) -> np.ndarray:
        """A frame that is no image of the map moves with its anchor, so the point is marked there, or else NaN."""
        if xyz is None:
            return np.full(2, np.nan)
        pose = self._scene.arrays.pose[view.image]
        return pixels(self._scene.intrinsics(view.image), (pose[:, :3] @ xyz + pose[:, 3])[None])[0]

    def _seen_in(self, model: int) -> Iterator[tuple[AcceptedPoint, list[PosedObservation]]]:
        for held in (held for points in self.points.values() for held in points):
            if views := views_by_model(self._scene, self._find_frame, held.observations).get(model):
                yield held, views


def in_map(
    fit: Fit, place: np.ndarray, deviation_m: np.ndarray, xyz: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A geodetic `place` and its covariance in the model's frame. One without a height takes that of `xyz`."""
    if np.isnan(place[2]):
        assert xyz is not None
        place = np.append(place[:2], fit.world.geodetic(xyz)[2])
        deviation_m = np.append(deviation_m[:2], _ANY_HEIGHT_M)
    map_from_enu: Similarity = fit.placement.enu_from_map.inverse()
    root = map_from_enu.scale * map_from_enu.rotation * deviation_m
    return map_from_enu.points(to_enu(place, fit.world.origin)), root @ root.T
