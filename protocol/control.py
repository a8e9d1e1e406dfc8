"""Ground control: points that were marked in photos, what is known of them, and how the map agrees with that."""

from typing import Literal

import msgspec


class Mark(msgspec.Struct, frozen=True):
    """Where a point shows in the upright photo that its file calls `image`, on this `line` of that file."""

    image: str
    x: float
    y: float
    line: int = 0


class ControlPoint(msgspec.Struct, frozen=True):
    """`position` is latitude and longitude on WGS 84, and a height in metres. Without one, the point ends a distance.

    A `check` point is measured, and has no say in the map.
    """

    name: str
    marks: list[Mark]
    position: tuple[float, float, float | None] | None = None
    check: bool = False


class Distance(msgspec.Struct, frozen=True):
    """Between two points, by name."""

    first: str
    second: str
    metres: float


class Control(msgspec.Struct, frozen=True):
    """`source` names the file, and `crs` is its header. `accuracy_m` is the survey's standard deviation at best."""

    points: list[ControlPoint] = []
    distances: list[Distance] = []
    source: str = ""
    crs: str = ""
    accuracy_m: float = 0.02


# A `disputed` mark is one of several that contradict each other, where nothing says which is right.
MarkState = Literal["good", "wrong", "disputed", "outside", "no photo", "no pose", "other model"]
PointState = Literal["used", "measured", "wrong", "unused"]


class MarkResidual(msgspec.Struct):
    """`error_px` is from where the point's good marks put it, or where there is one at most, its coordinates."""

    image: str
    line: int
    state: MarkState
    error_px: float | None = None
    cause: str = ""


class PointResidual(msgspec.Struct):
    """The map's position less the survey's. `cause` says why a point is `wrong` or `unused`.

    A point with one good mark lies anywhere on a ray, so its residual is the least that it can be.
    """

    name: str
    role: Literal["control", "check", "scale"]
    state: PointState
    marks: list[MarkResidual]
    model: int | None = None
    position: tuple[float, float, float | None] | None = None
    east_m: float | None = None
    north_m: float | None = None
    up_m: float | None = None
    cause: str = ""


class DistanceResidual(msgspec.Struct):
    """`measured_m` is the map's."""

    first: str
    second: str
    metres: float
    state: PointState
    model: int | None = None
    measured_m: float | None = None
    cause: str = ""


class ModelControl(msgspec.Struct):
    """`horizontal_m` and `vertical_m` are the deviations that the survey was weighted by, if points hold the model.

    `metres_per_unit` is there if distances alone give it a scale.
    """

    model: int
    horizontal_m: float | None = None
    vertical_m: float | None = None
    metres_per_unit: float | None = None


class ControlReport(msgspec.Struct):
    """As of the last refinement. `problems` has a sentence for each thing that the user should look at."""

    source: str = ""
    crs: str = ""
    points: list[PointResidual] = []
    distances: list[DistanceResidual] = []
    models: list[ModelControl] = []
    problems: list[str] = []
