"""Fit the mapper's models to their ground control."""

from collections.abc import Callable, Generator, Iterable
from dataclasses import replace

import numpy as np

from covimap.nodes.sfm.mapping.adjustment.refinement import median_error
from covimap.nodes.sfm.mapping.ground_control.constraints import AcceptedPoint, ControlConstraints
from covimap.nodes.sfm.mapping.ground_control.observations import (
    ControlObservation,
    MarkedImage,
    observation_of,
    views_by_model,
)
from covimap.nodes.sfm.mapping.ground_control.screening import ControlScreening
from covimap.nodes.sfm.mapping.mapper import Mapper
from covimap.nodes.sfm.mapping.streams.frames import Frames
from covimap.protocol.control import Control, ControlReport, DistanceResidual, MarkResidual, PointResidual

_ROUNDS = 4  # a bound on the work
_STEP, _MAX_WEIGHT = 3.0, 9.0  # by which the control's deviations are divided: in one round, and in all
_MAX_ERROR_GROWTH = 1.1  # of the median reprojection error
_SAME_WEIGHT = 1.5  # a ratio of deviations that is worth no further adjustment


class Survey:
    """Fits the models to the control. `find` looks up a picture by name. Nearly all its state follows from the map."""

    def __init__(
        self, mapper: Mapper, frames: Frames, control: Control, find: Callable[[str], MarkedImage | None]
    ) -> None:
        self._mapper, self._frames, self._scene = mapper, frames, mapper.scene
        self._control, self._find = control, find
        self._constraints = self._mapper.world.control = ControlConstraints(self._scene, frames.find)
        self._bent: dict[int, np.ndarray] = {}

    def resume(self, last: ControlReport) -> None:
        """Restore the constraints of a loaded map, with the prior weights of its last report."""
        self._constraints.weights = {row.model: np.array(row.insistence) for row in last.models}
        self.judge()

    def release(self) -> None:
        """Remove this control from the models, so that the next pause refines them without it."""
        self._mark_for_refinement([model for model in self._scene.models if self._constraints.images(model)])
        self._mapper.world.control = None

    def fitting(self, last: ControlReport | None) -> Generator[None, None, ControlReport]:
        """Adjust each settled model whose inlier marks differ from the `last` report's, and return the new report.

        A few points cannot tell a bend from survey noise, but the images can. So the survey first gets more weight than
        its residuals suggest. The residuals that remain are its noise, and set its weight. If a bend is still left, the
        images' errors are systematic, and the prior weight rises for as long as the reprojection error hardly grows.
        """
        report = self.judge()
        changed_marks = _used_marks(report) ^ _used_marks(last or ControlReport())
        models = {model for model, *_ in changed_marks} & self._scene.models.keys()
        points, weights, stated = self._constraints.points, self._constraints.weights, self._control.accuracy_m
        limits = {model: _MAX_ERROR_GROWTH * self._error(model) for model in models}
        for model in models & points.keys():
            points[model] = [replace(p, survey_m=np.maximum(p.survey_m / _STEP, stated)) for p in points[model]]
        for last_round in np.arange(_ROUNDS) == _ROUNDS - 1:
            if not models:
                break
            before = dict(points)
            self._mark_for_refinement(models)
            yield from self._mapper.settling()
            report = self.judge()
            for model in sorted(models):
                now = weights.get(model, np.ones(2))
                more = self._bent.get(model, np.zeros(2, bool)) & (now < _MAX_WEIGHT)
                if more.any() and not last_round and self._error(model) <= limits[model]:
                    weights[model] = np.where(more, _STEP * now, now)
                elif model not in self._scene.models or _alike(before.get(model, []), points.get(model, [])):
                    models.remove(model)
        return report

    def _error(self, model: int) -> float:
        return median_error(self._scene, self._scene.images(model))

    def _mark_for_refinement(self, models: Iterable[int]) -> None:
        for model in models:
            self._mapper.world.reposition(self._scene.images(model).tolist())

    def judge(self) -> ControlReport:
        """Screen the control against the current map, make the inliers its constraints, and return the residuals."""
        control, views, unusable = self._control, {}, {}
        for point in control.points:
            found = [observation_of(mark, self._find(mark.image)) for mark in point.marks]
            observations = [observation for observation in found if isinstance(observation, ControlObservation)]
            views[point.name] = views_by_model(self._scene, self._frames.find, observations)
            posed = {view.observation.mark for some in views[point.name].values() for view in some}
            unposed = [observation.mark for observation in observations if observation.mark not in posed]
            unusable[point.name] = [row for row in found if isinstance(row, MarkResidual)] + [
                MarkResidual(m.image, m.line, "no pose", cause="is in an image without a pose") for m in unposed
            ]

        self._constraints.points.clear()
        self._constraints.scales.clear()
        self._bent.clear()
        screenings = []
        for model in self._scene.largest_first():
            if seen := [(point, views[point.name][model]) for point in control.points if model in views[point.name]]:
                screenings.append(ControlScreening(model, control, seen, self._constraints, self._mapper.world))
                self._bent[model] = screenings[-1].bent
        report = ControlReport(control.source, control.crs, models=[screening.summary() for screening in screenings])
        report.datum, report.datum_shift = control.datum, control.datum_shift

        measured = [row for screening in screenings for row in screening.points()]
        for point in control.points:
            cause = "none of its marks is in an image with a pose"
            unseen = PointResidual(point.name, point.role, "unused", [], position=point.position, cause=cause)
            rows = [row for row in measured if row.name == point.name] or [unseen]
            rows[0].marks = sorted(rows[0].marks + unusable[point.name], key=lambda mark: mark.line)
            report.points += rows
        report.distances = [row for screening in screenings for row in screening.distances()]
        ends = {(row.first, row.second) for row in report.distances}
        cause = "it needs two good marks of each end in one model, and ends that lie clearly apart"
        report.distances += [
            DistanceResidual(distance.first, distance.second, distance.metres, "unused", cause=cause)
            for distance in control.distances
            if (distance.first, distance.second) not in ends
        ]
        return report


def _used_marks(report: ControlReport) -> set[tuple[int, str, str]]:
    """Return the model, the point and the image of each mark that constrains a model."""
    return {
        (point.model, point.name, mark.image)
        for point in report.points
        if point.model is not None and (point.role, point.state) == ("control", "used")
        for mark in point.marks
        if mark.state == "good"
    }


def _alike(before: list[AcceptedPoint], after: list[AcceptedPoint]) -> bool:
    def used(points: list[AcceptedPoint]) -> list[object]:
        return [(point.name, np.isnan(point.place[2]), [seen.mark for seen in point.observations]) for point in points]

    ratios = (np.abs(np.log(a.survey_m / b.survey_m)).max() for a, b in zip(before, after, strict=True))
    return used(before) == used(after) and max(ratios, default=0.0) <= np.log(_SAME_WEIGHT)
