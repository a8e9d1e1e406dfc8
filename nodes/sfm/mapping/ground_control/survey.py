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
_STEP, _MAX_INSISTENCE = 3.0, 9.0  # by which deviations are narrowed: at a time, and in all
_MAX_ERROR_GROWTH = 1.1  # of the median reprojection error
_SAME_WEIGHT = 1.5  # a ratio of deviations that is worth no further adjustment


class Survey:
    """`find` gives the picture of a name. What is believed follows from the map, so little needs storing."""

    def __init__(
        self, mapper: Mapper, frames: Frames, control: Control, find: Callable[[str], MarkedImage | None]
    ) -> None:
        self._mapper, self._frames, self._scene = mapper, frames, mapper.scene
        self._control, self._find = control, find
        self._holding = self._mapper.world.control = ControlConstraints(self._scene, frames.find)
        self._bent: dict[int, np.ndarray] = {}

    def resume(self, last: ControlReport) -> None:
        """Hold a loaded map as it was held."""
        self._holding.insistence = {row.model: np.array(row.insistence) for row in last.models}
        self.judge()

    def release(self) -> None:
        """Let go of the models, which the next settling then refines without this control."""
        self._unsettle([model for model in self._scene.models if self._holding.images(model)])
        self._mapper.world.control = None

    def fitting(self, last: ControlReport | None) -> Generator[None, None, ControlReport]:
        """After a settling. Where the points that hold a model are not those of the `last` report, adjust it to them.

        A few points cannot tell a bend from noise, but the images can. So the survey is first trusted more than it
        seems to deserve. What the images then refuse to follow is its noise, and sets its weight. Where a bend is left
        all the same, their errors are systematic, and the survey insists for as long as they still fit.
        """
        report = self.judge()
        models = {model for model, *_ in _holds(report) ^ _holds(last or ControlReport())} & self._scene.models.keys()
        points, insistence, stated = self._holding.points, self._holding.insistence, self._control.accuracy_m
        limits = {model: _MAX_ERROR_GROWTH * self._error(model) for model in models}
        for model in models & points.keys():
            points[model] = [replace(p, survey_m=np.maximum(p.survey_m / _STEP, stated)) for p in points[model]]
        for last_round in np.arange(_ROUNDS) == _ROUNDS - 1:
            if not models:
                break
            before = dict(points)
            self._unsettle(models)
            yield from self._mapper.settling()
            report = self.judge()
            for model in sorted(models):
                now = insistence.get(model, np.ones(2))
                more = self._bent.get(model, np.zeros(2, bool)) & (now < _MAX_INSISTENCE)
                if more.any() and not last_round and self._error(model) <= limits[model]:
                    insistence[model] = np.where(more, _STEP * now, now)
                elif model not in self._scene.models or _alike(before.get(model, []), points.get(model, [])):
                    models.remove(model)
        return report

    def _error(self, model: int) -> float:
        return median_error(self._scene, self._scene.images(model))

    def _unsettle(self, models: Iterable[int]) -> None:
        for model in models:
            self._mapper.world.reposition(self._scene.images(model).tolist())

    def judge(self) -> ControlReport:
        """Measure the map as it is, and from now on hold it by what can be believed."""
        control, views, spare = self._control, {}, {}
        for point in control.points:
            found = [observation_of(mark, self._find(mark.image)) for mark in point.marks]
            observations = [observation for observation in found if isinstance(observation, ControlObservation)]
            views[point.name] = views_by_model(self._scene, self._frames.find, observations)
            posed = {view.observation.mark for some in views[point.name].values() for view in some}
            spare[point.name] = [row for row in found if isinstance(row, MarkResidual)] + [
                MarkResidual(
                    observation.mark.image, observation.mark.line, "no pose", cause="is in an image without a pose"
                )
                for observation in observations
                if observation.mark not in posed
            ]

        self._holding.points.clear()
        self._holding.scales.clear()
        self._bent.clear()
        judged = []
        for model in self._scene.largest_first():
            if seen := [(point, views[point.name][model]) for point in control.points if model in views[point.name]]:
                judged.append(ControlScreening(model, control, seen, self._holding, self._mapper.world))
                self._bent[model] = judged[-1].bent
        report = ControlReport(control.source, control.crs, models=[judgement.summary() for judgement in judged])
        report.datum, report.datum_shift = control.datum, control.datum_shift

        measured = [row for judgement in judged for row in judgement.points()]
        for point in control.points:
            cause = "none of its marks is in an image with a pose"
            unseen = PointResidual(point.name, point.role, "unused", [], position=point.position, cause=cause)
            rows = [row for row in measured if row.name == point.name] or [unseen]
            rows[0].marks = sorted(rows[0].marks + spare[point.name], key=lambda mark: mark.line)
            report.points += rows
        report.distances = [row for judgement in judged for row in judgement.distances()]
        ends = {(row.first, row.second) for row in report.distances}
        cause = "it needs two good marks of each end in one model, and ends that lie clearly apart"
        report.distances += [
            DistanceResidual(distance.first, distance.second, distance.metres, "unused", cause=cause)
            for distance in control.distances
            if (distance.first, distance.second) not in ends
        ]
        return report


def _holds(report: ControlReport) -> set[tuple[int, str, str]]:
    """The model, the point and the image of each mark that has a say."""
    return {
        (point.model, point.name, mark.image)
        for point in report.points
        if point.model is not None and (point.role, point.state) == ("control", "used")
        for mark in point.marks
        if mark.state == "good"
    }


def _alike(before: list[AcceptedPoint], after: list[AcceptedPoint]) -> bool:
    def used(points: list[AcceptedPoint]) -> list[object]:
        return [
            (held.name, np.isnan(held.place[2]), [observation.mark for observation in held.observations])
            for held in points
        ]

    ratios = (np.abs(np.log(a.survey_m / b.survey_m)).max() for a, b in zip(before, after, strict=True))
    return used(before) == used(after) and max(ratios, default=0.0) <= np.log(_SAME_WEIGHT)
