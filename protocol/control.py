"""Ground control: points that were marked in photos, what is known of them, and how the map agrees with that."""

from typing import Literal

import msgspec
from msgspec.structs import replace

from covimap.protocol.positions import Datum

Role = Literal["control", "check", "scale"]


class Mark(msgspec.Struct, frozen=True):
    """An observation of a control point, in the pixels of the upright `image`, from this `line` of its file."""

    image: str
    x: float
    y: float
    line: int = 0


class ControlPoint(msgspec.Struct, frozen=True):
    """A surveyed point: latitude and longitude on WGS 84, and a height in metres; or else the end of a distance.

    A `check` point is measured, and has no say in the map.
    """

    name: str
    marks: list[Mark]
    position: tuple[float, float, float | None] | None = None
    check: bool = False

    @property
    def role(self) -> Role:
        return "scale" if self.position is None else "check" if self.check else "control"


class Distance(msgspec.Struct, frozen=True):
    """A known distance between two points, which are given by name."""

    first: str
    second: str
    metres: float


class Control(msgspec.Struct, frozen=True):
    """A map's ground control, from the file `source` with the header `crs`. `accuracy_m` is its least deviation.

    `datum` and `datum_shift` are as in `Position`.
    """

    points: list[ControlPoint] = []
    distances: list[Distance] = []
    source: str = ""
    crs: str = ""
    accuracy_m: float = 0.02
    datum: Datum = ""
    datum_shift: str = ""


# A `disputed` mark is one of several that contradict each other, where nothing says which is right.
MarkState = Literal["good", "wrong", "disputed", "outside", "no photo", "no pose"]
PointState = Literal["used", "measured", "wrong", "unused"]


class MarkResidual(msgspec.Struct):
    """A mark's reprojection error against its triangulated point, or the surveyed one with under two good marks."""

    image: str
    line: int
    state: MarkState
    error_px: float | None = None
    cause: str = ""


class PointResidual(msgspec.Struct):
    """The map's position less the survey's. `cause` says why a point is `wrong` or `unused`, or what of it is.

    There is one for each model that the point is marked in. A point with one good mark lies anywhere on a ray,
    so its residual is the least that it can be.
    """

    name: str
    role: Role
    state: PointState
    marks: list[MarkResidual]
    model: int | None = None
    position: tuple[float, float, float | None] | None = None
    east_m: float | None = None
    north_m: float | None = None
    up_m: float | None = None
    cause: str = ""


class DistanceResidual(msgspec.Struct):
    """A known distance, and the same distance as `measured_m` in the map."""

    first: str
    second: str
    metres: float
    state: PointState
    model: int | None = None
    measured_m: float | None = None
    cause: str = ""


class ModelControl(msgspec.Struct):
    """How control constrains a model. `horizontal_m` and `vertical_m` are the deviations of its priors, if any.

    `metres_per_unit` is what distances alone give. `doubts` are about the model's control as a whole.
    `insistence` is the weight of the priors: the factors by which the two deviations were narrowed to remove a bend.
    """

    model: int
    horizontal_m: float | None = None
    vertical_m: float | None = None
    metres_per_unit: float | None = None
    doubts: list[str] = []
    insistence: tuple[float, float] = (1.0, 1.0)


class ControlReport(msgspec.Struct):
    """The residuals at the last refinement. `problems` has a sentence for each thing that the user should check.

    As it is stored, it has the mapper's ids of models and no `problems`.
    """

    source: str = ""
    crs: str = ""
    points: list[PointResidual] = []
    distances: list[DistanceResidual] = []
    models: list[ModelControl] = []
    problems: list[str] = []
    datum: Datum = ""
    datum_shift: str = ""


def for_users(stored: ControlReport, order: list[int]) -> ControlReport:
    """Return the report with its problems listed, and with models numbered by their index in `order`."""
    numbers: dict[int | None, int] = {model: number for number, model in enumerate(order)}
    points = [replace(point, model=numbers.get(point.model)) for point in stored.points]
    distances = [replace(distance, model=numbers.get(distance.model)) for distance in stored.distances]
    models = [replace(model, model=numbers[model.model]) for model in stored.models if model.model in numbers]
    models.sort(key=lambda model: model.model)

    def within(model: int | None) -> str:
        return f" in model {model}" if model is not None and len(order) > 1 else ""

    problems = [
        f"{point.name}: the mark in {mark.image} (line {mark.line}) {mark.cause}"
        for point in points
        for mark in point.marks
        if mark.state in ("wrong", "outside")
    ]
    problems += [f"{point.name}{within(point.model)}: {point.cause}" for point in points if point.cause]
    problems += [f"distance {d.first} to {d.second}{within(d.model)}: {d.cause}" for d in distances if d.cause]
    problems += [f"model {model.model}: {doubt}" for model in models for doubt in model.doubts]
    return replace(stored, points=points, distances=distances, models=models, problems=problems)
