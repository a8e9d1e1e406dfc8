"""Screen one model's ground control for outliers, estimate its noise, and report the residuals."""

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.geometry.estimators.marked_point import UNSEEN_PX
from covimap.nodes.sfm.geometry.estimators.survey import MIN_DEVIATIONS, compare
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.georegistration.fitting import Fit
from covimap.nodes.sfm.mapping.georegistration.georegistration import Georegistration
from covimap.nodes.sfm.mapping.ground_control.constraints import AcceptedPoint, ControlConstraints, in_map
from covimap.nodes.sfm.mapping.ground_control.distances import estimate_scale
from covimap.nodes.sfm.mapping.ground_control.marked_points import MarkedPoint, triangulate_marks
from covimap.nodes.sfm.mapping.ground_control.observations import PosedObservation
from covimap.protocol.cameras import turn_rotation
from covimap.protocol.control import Control, ControlPoint, DistanceResidual, MarkResidual, ModelControl, PointResidual
from covimap.protocol.quantities import format_length

_POOR_FACTOR = 3.0  # times the stated accuracy, or what the marks allow
_CHECKED_FROM = 4  # points; among fewer an outlier cannot be identified
_MAX_TILT_DEG = 1.0
_UPSIDE_DOWN = 0.5  # the mean upward component of the cameras' forward axes plus that of their down axes


class ControlScreening:
    """Screens a model's control on construction, puts what it accepts into `constraints`, and georegisters the model.

    `bent` (2,) bool says whether the residuals show a bend of the model, horizontally and vertically.
    """

    def __init__(
        self,
        model: int,
        control: Control,
        seen: list[tuple[ControlPoint, list[PosedObservation]]],
        constraints: ControlConstraints,
        world: Georegistration,
    ) -> None:
        self._model, self._control, self._constraints, self._world = model, control, constraints, world
        self._points, self._noise = triangulate_marks(seen)
        self._middle = centres(np.concatenate([marked.marks.pose for marked in self._points])).mean(axis=0)
        self._survey_m = np.full(3, control.accuracy_m)
        self._outliers: set[str] = set()
        self._height_outliers: set[str] = set()
        self._fit: Fit | None = None
        self.bent = np.zeros(2, bool)
        self._constrain()
        if self._fit:
            self._screen()
            self._constrain()
        if self._fit:
            self._reselect_marks()
            self._constrain()
        self._scale, self._distances = estimate_scale(model, control.distances, self._points)
        self._take_scale()

    def _take_scale(self) -> None:
        """Accept the distances' scale unless the coordinates, which are more numerous, contradict it."""
        if self._scale and self._fit:
            (unit_m, share), world = self._scale, self._fit.world
            if abs(np.log(world.metres_per_unit / unit_m)) > MIN_DEVIATIONS * np.hypot(share, world.scale_deviation):
                self._scale = None
                for row in self._distances:
                    if row.measured_m:
                        length = format_length(row.measured_m * world.metres_per_unit, to_mm=True)
                        row.state, row.cause = "wrong", f"the coordinates make it {length}; it is not used"
        if self._scale:
            self._constraints.scales[self._model] = self._scale
            self._constrain()

    def _ties(self) -> list[MarkedPoint]:
        return [marked for marked in self._points if marked.point.role == "control" and marked.xyz is not None]

    def _constrain(self) -> None:
        inliers = [m for m in self._points if m.point.role == "control" and m.point.name not in self._outliers]
        self._constraints.points[self._model] = [self._accepted(marked) for marked in inliers if len(marked.good)]
        self._fit = self._world.place(self._model)

    def _accepted(self, marked: MarkedPoint) -> AcceptedPoint:
        name, place = marked.point.name, np.array(marked.point.position, float)
        place[2] = np.nan if name in self._height_outliers else place[2]
        observations = [marked.views[row].observation for row in marked.good]
        return AcceptedPoint(name, observations, place, self._survey_m, self._marks_m(marked), self._noise)

    def _marks_m(self, marked: MarkedPoint) -> np.ndarray:
        if self._fit is None or marked.xyz is None:
            return np.zeros(3)
        to_enu = np.array(self._fit.world.enu_from_map)[:, :3]
        return np.sqrt(np.diag(to_enu @ marked.covariance() @ to_enu.T))

    def _screen(self) -> None:
        assert self._fit is not None
        if not (ties := self._ties()):
            return
        enu = self._fit.world.enu(np.array([marked.xyz for marked in ties]))
        errors, known = np.array([self._error(m) for m in ties]), np.array([self._marks_m(m) for m in ties])
        inliers, deviation, self.bent = compare(enu, errors, known, self._control.accuracy_m)
        self._survey_m = deviation[[0, 0, 1]]
        if self.bent[1] and len(set(_heights(ties))) == 1:  # equal heights were not measured: the bend is the relief
            self.bent[1], self._survey_m[2] = False, np.sqrt(np.mean(errors[inliers[:, 1], 2] ** 2) + deviation[1] ** 2)
        for marked, (horizontal, vertical), error in zip(ties, inliers, errors, strict=True):
            if not horizontal:
                self._outliers.add(marked.point.name)
            elif not vertical and np.isfinite(error[2]):
                self._height_outliers.add(marked.point.name)

    def _reselect_marks(self) -> None:
        """For points that are outliers or not triangulated, take the marks whose rays pass through the coordinates."""
        for marked in self._points:
            name = marked.point.name
            doubtful = marked.xyz is None or name in self._outliers | self._height_outliers
            if marked.point.role != "control" or not doubtful:
                continue
            rows = np.flatnonzero(self._marks_on(marked, marked.point))
            # Two rays still meet if a mark is off along the epipolar line. Three that meet show the same object.
            refuted = len(marked.good) < 3 or not set(rows) & set(marked.good)
            if len(rows) and refuted and set(rows) != set(marked.good):
                marked.keep(rows)
                self._outliers.discard(name)
                self._height_outliers.discard(name)

    def _surveyed(self, point: ControlPoint, xyz: np.ndarray | None) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the coordinates in the model's frame and their covariance, which includes the georegistration's.

        `xyz` supplies a missing height.
        """
        if self._fit is None or point.position is None or (point.position[2] is None and xyz is None):
            return None
        world, place = self._fit.world, np.array(point.position, float)
        at = in_map(self._fit, place, self._survey_m, xyz)[0]
        arm_m = np.linalg.norm(at - self._middle) * world.metres_per_unit
        shares = np.array([world.scale_deviation] * 2 + [np.radians(world.tilt_deviation_deg)])
        deviation_m = np.sqrt(self._survey_m**2 + world.deviation_m**2 + (arm_m * shares) ** 2)
        return in_map(self._fit, place, deviation_m, xyz)

    def _marks_on(self, marked: MarkedPoint, point: ControlPoint) -> np.ndarray:
        """Return which of the marks (n,) bool agree with the projection of this `point`'s coordinates."""
        if (surveyed := self._surveyed(point, None)) is None:
            return np.zeros(len(marked.marks), bool)
        errors, by_point = marked.marks.linearise(surveyed[0])
        errors, by_point = errors.reshape(-1, 2, 1), by_point.reshape(-1, 2, 3)
        covariance = np.eye(2) + by_point @ surveyed[1] @ by_point.swapaxes(1, 2)
        return np.sum(errors * np.linalg.solve(covariance, errors), axis=(1, 2)) <= MIN_DEVIATIONS**2

    def _error(self, marked: MarkedPoint) -> np.ndarray:
        """Return the point's residual (3,) in metres east, north and up, with NaN for what cannot be measured."""
        surveyed, position = self._surveyed(marked.point, marked.xyz), marked.point.position
        if self._fit is None or surveyed is None or position is None or not (rows := self._measured_rows(marked)):
            return np.full(3, np.nan)
        error = self._fit.world.enu(marked.marks[rows].nearest(surveyed[0])) - self._fit.world.enu(surveyed[0])
        return np.append(error[:2], np.nan if position[2] is None else error[2])

    @staticmethod
    def _measured_rows(marked: MarkedPoint) -> list[int]:
        """Return the marks that the residual is measured by: the inliers, or a single mark that nothing confirms."""
        return [0] if len(marked.marks) == 1 else marked.good.tolist()

    # The report.

    def points(self) -> list[PointResidual]:
        return [self._residual(marked) for marked in self._points]

    def _residual(self, marked: MarkedPoint) -> PointResidual:
        point, error = marked.point, self._error(marked)
        east, north, up = (None if np.isnan(metres) else round(metres, 4) for metres in error.tolist())
        row = PointResidual(point.name, point.role, "unused", self._marks(marked), self._model, point.position)
        row.east_m, row.north_m, row.up_m = east, north, up
        apart = format_length(np.sqrt(np.nansum(error**2)))
        if not self._measured_rows(marked):
            row.cause = "its marks do not show one place, or show it from one direction; mark it in more photos"
        elif point.position is None or east is None:
            if marked.xyz is None:
                row.cause = "it needs a mark in a second photo"
            elif point.position is None:
                row.state = "used" if any(point.name in (d.first, d.second) for d in self._distances) else "unused"
        elif point.check:
            row.state = "measured"
            if not self._fits_coordinates(marked):
                row.cause = (
                    f"this check point is {apart} from its coordinates, more than the control leads one to expect"
                )
        elif point.name in self._outliers or not len(marked.good):
            row.state, hint = "wrong", self._other_target_hint(marked, self._measured_rows(marked))
            row.cause = f"its coordinates are {apart} from where it is marked{hint}; it is not used"
        else:
            row.state = "used"
            if point.name in self._height_outliers:
                row.cause = f"its height is {format_length(abs(error[2]))} off, and is not used"
        return row

    def _fits_coordinates(self, marked: MarkedPoint) -> bool:
        if marked.xyz is None:
            return bool(self._marks_on(marked, marked.point).all())
        surveyed = self._surveyed(marked.point, marked.xyz)
        assert surveyed is not None
        error = marked.xyz - surveyed[0]
        return bool(error @ np.linalg.solve(surveyed[1] + marked.covariance(), error) <= MIN_DEVIATIONS**2)

    def _other_target_hint(self, marked: MarkedPoint, rows: list[int]) -> str:
        """Return a clause that names the other target that the marks fit, if one does: targets are easily confused."""
        others = (point for point in self._control.points if point.name != marked.point.name)
        matching = [point.name for point in others if self._marks_on(marked, point)[rows].all()]
        return f", which may be {matching[0]}" if len(matching) == 1 else ""

    def _marks(self, marked: MarkedPoint) -> list[MarkResidual]:
        surveyed = self._surveyed(marked.point, None)
        at = marked.xyz if marked.xyz is not None else surveyed[0] if surveyed else None
        errors = np.full(len(marked.marks), np.inf) if at is None else marked.marks.errors(at) / marked.marks.weight
        rows, measured = [], self._measured_rows(marked)
        for n, (view, error) in enumerate(zip(marked.views, errors.tolist(), strict=True)):
            mark, seen = view.observation.mark, error < UNSEEN_PX
            row = MarkResidual(mark.image, mark.line, "good", round(error, 2) if seen else None)
            if not measured:
                row.state, row.cause = "disputed", "does not meet the point's other marks"
            elif n not in measured:
                whose = "coordinates" if marked.xyz is None else "other marks"
                where = f"{error:,.0f} px from where its {whose} put it" if seen else f"its {whose} put it out of view"
                row.state, row.cause = "wrong", f"is on the wrong spot{self._other_target_hint(marked, [n])}: {where}"
            rows.append(row)
        return rows

    def distances(self) -> list[DistanceResidual]:
        unit_m = self._fit.world.metres_per_unit if self._fit else self._scale[0] if self._scale else 0.0
        return [replace(d, measured_m=d.measured_m and round(d.measured_m * unit_m, 4)) for d in self._distances]

    def summary(self) -> ModelControl:
        summary = ModelControl(self._model, metres_per_unit=self._scale[0] if self._scale else None)
        ties = [marked for marked in self._ties() if marked.point.name not in self._outliers]
        if self._fit is None:
            if any(marked.point.position for marked in self._points):
                summary.doubts = [
                    "it is not placed: that takes two control points well apart, each with two good marks"
                ]
        elif ties:
            heights = _heights(ties)
            if (weight := self._constraints.weights.get(self._model)) is not None:
                summary.insistence = float(weight[0]), float(weight[1])
            summary.horizontal_m = round(float(self._survey_m[0]), 4)
            summary.vertical_m = round(float(self._survey_m[2]), 4) if heights else None
            summary.doubts = self._doubts(self._fit, ties, heights)
        return summary

    def _doubts(self, fit: Fit, ties: list[MarkedPoint], heights: list[float]) -> list[str]:
        doubts, errors = [], np.array([self._error(marked) for marked in ties])
        errors[[marked.point.name in self._height_outliers for marked in ties], 2] = 0
        across = max(self._survey_m[0], np.sqrt(np.mean(errors[:, :2] ** 2)))
        up = max(self._survey_m[2], np.sqrt(np.nansum(errors[:, 2] ** 2) / max(len(heights), 1)))
        marks_m = np.median([self._marks_m(marked) for marked in ties], axis=0)
        limits = _POOR_FACTOR * np.maximum(self._control.accuracy_m, marks_m)
        if across > limits[:2].max():
            doubts.append(f"the control and the photos agree only to {format_length(across)} along the ground")
        if heights and up > limits[2]:
            alike = f"; every point has the height {heights[0]:g}" if len(set(heights)) == 1 else ""
            doubts.append(f"the control and the photos agree only to {format_length(up)} in height{alike}")
        if len(ties) < _CHECKED_FROM and not any(marked.point.check for marked in self._points):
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
        axes = [_upright_axes(view) for marked in ties for view in marked.views]
        if np.mean(axes, axis=0).sum(axis=0) @ up_in_map > _UPSIDE_DOWN:
            doubts.append("the control puts the cameras upside down; are easting and northing swapped?")
        return doubts


def _heights(points: list[MarkedPoint]) -> list[float]:
    return [position[2] for marked in points if (position := marked.point.position) and position[2] is not None]


def _upright_axes(view: PosedObservation) -> np.ndarray:
    """Return the upright picture's down and forward axes (2, 3), in the model's frame."""
    return (turn_rotation(-view.observation.picture.turns) @ view.pose[:, :3])[1:]
