"""The residuals of ground control as text."""

import math

from covimap.protocol.control import ControlReport, PointResidual
from covimap.protocol.plurals import count
from covimap.protocol.quantities import format_length


def control_lines(report: ControlReport) -> list[str]:
    """Return a table of the points, then the distances, the RMS errors and the problems."""
    lines = [f"ground control from {report.source}; residuals are the map less the survey, in metres"]
    table = control_table(report)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = (cell.ljust(w) if n < 3 else cell.rjust(w) for n, (cell, w) in enumerate(zip(row, widths, strict=True)))
        lines.append(f"  {'  '.join(cells)}")
    return lines + [f"  {line}" for line in control_totals(report)] + [f"  - {problem}" for problem in report.problems]


def control_table(report: ControlReport) -> list[tuple[str, ...]]:
    """Return a header, and a row for each point."""
    header = "point", "role", "state", "model", "marks", "worst px", "east", "north", "up"
    return [header, *map(_cells, report.points)]


def control_totals(report: ControlReport) -> list[str]:
    lines = []
    for distance in report.distances:
        given, measured = format_length(distance.metres, to_mm=True), "not used"
        if distance.measured_m is not None:
            measured = f"{format_length(distance.measured_m, to_mm=True)} in the map"
        lines.append(f"distance {distance.first} to {distance.second}: {given} given, {measured}")
    for role, state in (("control", "used"), ("check", "measured")):
        if points := [point for point in report.points if (point.role, point.state) == (role, state)]:
            across = format_length(_rms([math.hypot(p.east_m or 0, p.north_m or 0) for p in points]), to_mm=True)
            ups = [point.up_m for point in points if point.up_m is not None]
            height = f", {format_length(_rms(ups), to_mm=True)} in height" if ups else ""
            lines.append(f"RMS of {count(len(points), f'{role} point')}: {across} along the ground{height}")
    return lines


def _cells(point: PointResidual) -> tuple[str, ...]:
    good = [mark for mark in point.marks if mark.state == "good"]
    errors = [mark.error_px for mark in good if mark.error_px is not None]
    return (
        point.name,
        point.role,
        point.state,
        "-" if point.model is None else str(point.model),
        f"{len(good)} of {len(point.marks)}",
        f"{max(errors):.1f}" if errors else "-",
        *("-" if metres is None else f"{metres:+.3f}" for metres in (point.east_m, point.north_m, point.up_m)),
    )


def _rms(values: list[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
