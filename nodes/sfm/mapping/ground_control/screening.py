"""Decide what of one model's control to believe and how far, and measure all of it."""

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.estimators.marked_point import UNSEEN_PX
from covimap.nodes.sfm.geometry.estimators.survey import MIN_DEVIATIONS, compare
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.georegistration.fitting import Fit
from covimap.nodes.sfm.mapping.georegistration.georegistration import Georegistration
from covimap.nodes.sfm.mapping.ground_control.constraints import AcceptedPoint, ControlConstraints, in_map
from covimap.nodes.sfm.mapping.ground_control.distances import judge_distances
from covimap.nodes.sfm.mapping.ground_control.observations import PosedObservation
from covimap.nodes.sfm.mapping.ground_control.readings import Reading, read_points
from covimap.protocol.cameras import turn_rotation
from covimap.protocol.control import Control, ControlPoint, DistanceResidual, MarkResidual, ModelControl, PointResidual
from covimap.protocol.quantities import format_length

_POOR = 3.0  # times the stated accuracy, or what the marks allow
_CHECKED_FROM = 4  # points; among fewer a false one cannot be told
_MAX_TILT_DEG = 1.0
_UPSIDE_DOWN = 0.5  # the mean rise of the cameras' forward and down directions together


class ControlScreening:
    """Making one sets what the `holding` has of the model, and places the model by that.

    `bent` (2,) bool says whether the points show a bend, on the ground plan and in height.
    """

    def __init__(
        self,
        model: int,
        control: Control,
        seen: list[tuple[ControlPoint, list[PosedObservation]]],
        holding: ControlConstraints,
        world: Georegistration,
    ) -> None:
        self._model, self._control, self._holding, self._world = model, control, holding, world
        self._readings, self._noise = read_points(seen)
        self._middle = centres(np.concatenate([reading.marks.pose for reading in self._readings])).mean(axis=0)
        self._survey_m = np.full(3, control.accuracy_m)
        self._false: set[str] = set()
        self._false_height: set[str] = set()
        self._fit: Fit | None = None
        self.bent = np.zeros(2, bool)
        self._hold()
        if self._fit:
            self._screen()
            self._hold()
        if self._fit:
            self._ask_coordinates()
            self._hold()
        self._scale, self._distances = judge_distances(model, control.distances, self._readings)
        self._take_scale()

    def _take_scale(self) -> None:
        """Distances have a say unless the coordinates, which are more, contradict them."""
        if self._scale and self._fit:
            (unit_m, share), world = self._scale, self._fit.world
            if abs(np.log(world.metres_per_unit / unit_m)) > MIN_DEVIATIONS * np.hypot(share, world.scale_deviation):
                self._scale = None
                for row in (row for row in self._distances if row.measured_m):
                    metres = (row.measured_m or 0.0) * world.metres_per_unit
                    row.state = "wrong"
                    row.cause = f"the coordinates make it {format_length(metres, to_mm=True)}; it is not used"
        if self._scale:
            self._holding.scales[self._model] = self._scale
            self._hold()

    def _ties(self) -> list[Reading]:
        return [reading for reading in self._readings if reading.point.role == "control" and reading.xyz is not None]

    def _hold(self) -> None:
        believed = [r for r in self._readings if r.point.role == "control" and r.point.name not in self._false]
        self._holding.points[self._model] = [self._held(reading) for reading in believed if len(reading.good)]
        self._fit = self._world.place(self._model)

    def _held(self, reading: Reading) -> AcceptedPoint:
        name, place = reading.point.name, np.array(reading.point.position, float)
        place[2] = np.nan if name in self._false_height else place[2]
        observations = [reading.views[row].observation for row in reading.good]
        return AcceptedPoint(name, observations, place, self._survey_m, self._marks_m(reading), self._noise)

    def _marks_m(self, reading: Reading) -> np.ndarray:
        if self._fit is None or reading.xyz is None:
            return np.zeros(3)
        turn = np.array(self._fit.world.enu_from_map)[:, :3]
        return np.sqrt(np.diag(turn @ reading.covariance() @ turn.T))

    def _screen(self) -> None:
        assert self._fit is not None
        if not (ties := self._ties()):
            return
        enu = self._fit.world.enu(np.array([reading.xyz for reading in ties]))
        errors, known = np.array([self._error(r) for r in ties]), np.array([self._marks_m(r) for r in ties])
        true, deviation, self.bent = compare(enu, errors, known, self._control.accuracy_m)
        self._survey_m = deviation[[0, 0, 1]]
        if self.bent[1] and len(set(_heights(ties))) == 1:  # the ground's relief, under heights that nobody measured
            self.bent[1], self._survey_m[2] = False, np.sqrt(np.mean(errors[true[:, 1], 2] ** 2) + deviation[1] ** 2)
        for reading, (on_plan, in_height), error in zip(ties, true, errors, strict=True):
            if not on_plan:
                self._false.add(reading.point.name)
            elif not in_height and np.isfinite(error[2]):
                self._false_height.add(reading.point.name)

    def _ask_coordinates(self) -> None:
        """Where the marks give no place, or a false one, those are good whose rays pass through the coordinates."""
        for reading in self._readings:
            name = reading.point.name
            if reading.point.role != "control" or not (reading.xyz is None or name in self._false | self._false_height):
                continue
            rows = np.flatnonzero(self._passes(reading, reading.point))
            # Two rays meet whenever a slip runs along the epipolar line. Three that meet are on one thing.
            refuted = len(reading.good) < 3 or not set(rows) & set(reading.good)
            if len(rows) and refuted and set(rows) != set(reading.good):
                reading.keep(rows)
                self._false.discard(name)
                self._false_height.discard(name)

    def _surveyed(self, point: ControlPoint, xyz: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
        """In the model's frame, with a covariance that includes the placement's. `xyz` stands in for a height."""
        if self._fit is None or point.position is None or (point.position[2] is None and xyz is None):
            return None
        world, place = self._fit.world, np.array(point.position, float)
        at = in_map(self._fit, place, self._survey_m, xyz)[0]
        arm_m = np.linalg.norm(at - self._middle) * world.metres_per_unit
        shares = np.array([world.scale_deviation] * 2 + [np.radians(world.tilt_deviation_deg)])
        return in_map(self._fit, place, np.sqrt(self._survey_m**2 + world.deviation_m**2 + (arm_m * shares) ** 2), xyz)

    def _passes(self, reading: Reading, point: ControlPoint) -> np.ndarray:
        """By mark of the reading, whether it shows the coordinates of this point."""
        if (surveyed := self._surveyed(point, None)) is None:
            return np.zeros(len(reading.marks), bool)
        errors, by_point = reading.marks.linearise(surveyed[0])
        errors, by_point = errors.reshape(-1, 2, 1), by_point.reshape(-1, 2, 3)
        spread = np.eye(2) + by_point @ surveyed[1] @ by_point.swapaxes(1, 2)
        return np.sum(errors * np.linalg.solve(spread, errors), axis=(1, 2)) <= MIN_DEVIATIONS**2

    def _error(self, reading: Reading) -> np.ndarray:
        """East, north and up, with NaN for what cannot be measured."""
        surveyed, position = self._surveyed(reading.point, reading.xyz), reading.point.position
        if self._fit is None or surveyed is None or position is None or not (rows := self._witnesses(reading)):
            return np.full(3, np.nan)
        error = self._fit.world.enu(reading.marks[rows].nearest(surveyed[0])) - self._fit.world.enu(surveyed[0])
        return np.append(error[:2], np.nan if position[2] is None else error[2])

    @staticmethod
    def _witnesses(reading: Reading) -> list[int]:
        """A lone mark is measured even if nothing bears it out."""
        return [0] if len(reading.marks) == 1 else reading.good.tolist()

    # The report.

    def points(self) -> list[PointResidual]:
        return [self._residual(reading) for reading in self._readings]

    def _residual(self, reading: Reading) -> PointResidual:
        point, error = reading.point, self._error(reading)
        east, north, up = (None if np.isnan(metres) else round(metres, 4) for metres in error.tolist())
        row = PointResidual(point.name, point.role, "unused", self._marks(reading), self._model, point.position)
        row.east_m, row.north_m, row.up_m = east, north, up
        apart = format_length(np.sqrt(np.nansum(error**2)))
        if not self._witnesses(reading):
            row.cause = "its marks do not show one place, or show it from one direction; mark it in more photos"
        elif point.position is None or east is None:
            if reading.xyz is None:
                row.cause = "it needs a mark in a second photo"
            elif point.position is None:
                row.state = "used" if any(point.name in (d.first, d.second) for d in self._distances) else "unused"
        elif point.check:
            row.state = "measured"
            if not self._is_met(reading):
                row.cause = (
                    f"this check point is {apart} from its coordinates, more than the control leads one to expect"
                )
        elif point.name in self._false or not len(reading.good):
            row.state, shown = "wrong", self._shown(reading, self._witnesses(reading))
            row.cause = f"its coordinates are {apart} from where it is marked{shown}; it is not used"
        else:
            row.state = "used"
            if point.name in self._false_height:
                row.cause = f"its height is {format_length(abs(error[2]))} off, and is not used"
        return row

    def _is_met(self, reading: Reading) -> bool:
        if reading.xyz is None:
            return bool(self._passes(reading, reading.point).all())
        surveyed = self._surveyed(reading.point, reading.xyz)
        assert surveyed is not None
        error = reading.xyz - surveyed[0]
        return bool(error @ np.linalg.solve(surveyed[1] + reading.covariance(), error) <= MIN_DEVIATIONS**2)

    def _shown(self, reading: Reading, rows: list[int]) -> str:
        """Targets look alike, so a wrong mark is most often on another."""
        others = (point for point in self._control.points if point.name != reading.point.name)
        shown = [point.name for point in others if self._passes(reading, point)[rows].all()]
        return f", which may be {shown[0]}" if len(shown) == 1 else ""

    def _marks(self, reading: Reading) -> list[MarkResidual]:
        surveyed = self._surveyed(reading.point, None)
        at = reading.xyz if reading.xyz is not None else surveyed[0] if surveyed else None
        errors = np.full(len(reading.marks), np.inf) if at is None else reading.marks.errors(at) / reading.marks.weight
        rows, witnesses = [], self._witnesses(reading)
        for n, (view, error) in enumerate(zip(reading.views, errors.tolist(), strict=True)):
            mark, seen = view.observation.mark, error < UNSEEN_PX
            row = MarkResidual(mark.image, mark.line, "good", round(error, 2) if seen else None)
            if not witnesses:
                row.state, row.cause = "disputed", "does not meet the point's other marks"
            elif n not in witnesses:
                whose = "coordinates" if reading.xyz is None else "other marks"
                where = f"{error:,.0f} px from where its {whose} put it" if seen else f"its {whose} put it out of view"
                row.state, row.cause = "wrong", f"is on the wrong spot{self._shown(reading, [n])}: {where}"
            rows.append(row)
        return rows

    def distances(self) -> list[DistanceResidual]:
        unit_m = self._fit.world.metres_per_unit if self._fit else self._scale[0] if self._scale else 0.0
        return [replace(d, measured_m=d.measured_m and round(d.measured_m * unit_m, 4)) for d in self._distances]

    def summary(self) -> ModelControl:
        summary = ModelControl(self._model, metres_per_unit=self._scale[0] if self._scale else None)
        ties = [reading for reading in self._ties() if reading.point.name not in self._false]
        if self._fit is None:
            if any(reading.point.position for reading in self._readings):
                summary.doubts = [
                    "it is not placed: that takes two control points well apart, each with two good marks"
                ]
        elif ties:
            heights = _heights(ties)
            if (insistence := self._holding.insistence.get(self._model)) is not None:
                summary.insistence = float(insistence[0]), float(insistence[1])
            summary.horizontal_m = round(float(self._survey_m[0]), 4)
            summary.vertical_m = round(float(self._survey_m[2]), 4) if heights else None
            summary.doubts = self._doubts(self._fit, ties, heights)
        return summary

    def _doubts(self, fit: Fit, ties: list[Reading], heights: list[float]) -> list[str]:
        doubts, errors = [], np.array([self._error(reading) for reading in ties])
        errors[[reading.point.name in self._false_height for reading in ties], 2] = 0
        across = max(self._survey_m[0], np.sqrt(np.mean(errors[:, :2] ** 2)))
        up = max(self._survey_m[2], np.sqrt(np.nansum(errors[:, 2] ** 2) / max(len(heights), 1)))
        limits = _POOR * np.maximum(self._control.accuracy_m, np.median([self._marks_m(r) for r in ties], axis=0))
        if across > limits[:2].max():
            doubts.append(f"the control and the photos agree only to {format_length(across)} along the ground")
        if heights and up > limits[2]:
            alike = f"; every point has the height {heights[0]:g}" if len(set(heights)) == 1 else ""
            doubts.append(f"the control and the photos agree only to {format_length(up)} in height{alike}")
        if len(ties) < _CHECKED_FROM and not any(reading.point.check for reading in self._readings):
            doubts.append(
                f"with fewer than {_CHECKED_FROM} control points and no check point, a false one may not show"
            )
        if not fit.world.heights:
            doubts.append("no point has a height, so it is levelled by how the cameras were held")
        elif fit.world.tilt_deviation_deg > _MAX_TILT_DEG:
            doubts.append(
                f"it may be tilted by {fit.world.tilt_deviation_deg:.0f} degrees: "
                "that takes three control points with heights, not on one line"
            )
        up_in_map = fit.placement.enu_from_map.rotation[2]
        axes = [_upright_axes(view) for reading in ties for view in reading.views]
        if np.mean(axes, axis=0).sum(axis=0) @ up_in_map > _UPSIDE_DOWN:
            doubts.append("the control puts the cameras upside down; are easting and northing swapped?")
        return doubts


def _heights(readings: list[Reading]) -> list[float]:
    return [position[2] for reading in readings if (position := reading.point.position) and position[2] is not None]


def _upright_axes(view: PosedObservation) -> np.ndarray:
    """The picture's down and forward (2, 3), in the model's frame."""
    return (turn_rotation(-view.observation.picture.turns) @ view.pose[:, :3])[1:]
