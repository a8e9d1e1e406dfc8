"""Move models into an upright frame, or into that of their positions and ground control."""

from collections.abc import Mapping
from dataclasses import replace

import msgspec
import numpy as np

from covimap.nodes.sfm.geometry.transforms import Similarity
from covimap.nodes.stored.exports.formats import Align
from covimap.nodes.stored.exports.placing import ExportPlace, Scale
from covimap.nodes.stored.exports.projected import Projection, label
from covimap.nodes.stored.exports.upright import subject_of, upright_from_world
from covimap.protocol.plurals import count
from covimap.protocol.quantities import format_length
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.world import Geodetic, from_enu, to_enu

_ARM_M = 1000.0  # long enough that rounding leaves the axes of one origin true at another


class Alignment(msgspec.Struct, omit_defaults=True):
    """What was done to one model. `export_from_map` is 3 rows of 4 numbers, with the scale in them.

    `origin` is latitude, longitude and altitude. `heights` says whether any were given, and `height` which they are.
    With a `crs`, the export's coordinates plus the `offset` are that system's, by way of `datum_shift`.
    """

    frame: Align
    export_from_map: list[list[float]]
    origin: Geodetic | None = None
    photos: int = 0
    heights: bool | None = None
    median_residual_m: float | None = None
    outliers: list[str] = []
    control_points: int = 0
    distances: int = 0  # that gave the scale of an upright model
    height: str = ""
    crs: str = ""
    offset: list[float] = []
    datum_shift: str = ""

    def __str__(self) -> str:
        if self.frame is not Align.GPS:
            scale = f"in metres by {count(self.distances, 'known distance')}" if self.distances else "at no known scale"
            return f"upright{' with the subject at the origin' * (self.frame is Align.SUBJECT)}, {scale}"
        if self.origin is not None:
            frame = "metres east, north and up of latitude {:.3f}, longitude {:.3f}, altitude {:,.0f} m".format(
                *self.origin
            )
        else:
            frame = f"in {self.crs}" + (
                ", less the offset {:.0f} {:.0f} {:.0f}".format(*self.offset) if self.offset else ""
            )
        residual = format_length(self.median_residual_m or 0.0)
        evidence = f"median residual {residual} over {count(self.photos, 'photo')}, {len(self.outliers)} left out"
        if self.control_points:
            evidence = f"held by {count(self.control_points, 'control point')}"
        return f"{frame}; {evidence}; heights are {self.height}"


def align(
    models: list[ModelSnapshot],
    places: Mapping[int, ExportPlace],
    scales: Mapping[int, Scale],
    projection: Projection | None = None,
    *,
    on_subject: bool = False,
) -> list[tuple[ModelSnapshot, Alignment]]:
    """Align models. Those with a place share the origin of the first of them, and the others are set upright."""
    origin = shared_origin(models, places)
    return [
        _placed(model, places[model.id], origin, projection)
        if origin is not None and model.id in places
        else _upright(model, scales.get(model.id), on_subject)
        for model in models
    ]


def shared_origin(models: list[ModelSnapshot], places: Mapping[int, ExportPlace]) -> Geodetic | None:
    """Return the first placed model's origin, rounded so that it stays the same as photos come and go."""
    for model in models:
        if model.id in places:
            latitude, longitude, height = places[model.id].world.origin
            return round(latitude, 3), round(longitude, 3), round(height, -1) + 0.0
    return None


def _matrix(transform: Similarity) -> list[list[float]]:
    return np.column_stack([transform.scale * transform.rotation, transform.translation]).tolist()


def _moved(model: ModelSnapshot, transform: Similarity) -> ModelSnapshot:
    poses = transform.poses(np.array([image.cam_from_world for image in model.images]))
    images = [replace(image, cam_from_world=pose) for image, pose in zip(model.images, poses, strict=True)]
    return replace(model, images=images, xyz=transform.points(model.xyz))


def _upright(model: ModelSnapshot, scale: Scale | None, on_subject: bool) -> tuple[ModelSnapshot, Alignment]:
    rotation, factor = upright_from_world(model), scale.metres_per_unit if scale else 1.0
    middle = subject_of(model) if on_subject else np.mean([image.centre for image in model.images], axis=0)
    transform = Similarity(np.asarray(factor), rotation, -factor * rotation @ middle)
    report = Alignment(
        Align.SUBJECT if on_subject else Align.UPRIGHT, _matrix(transform), distances=scale.distances if scale else 0
    )
    return _moved(model, transform), report


def _placed(
    model: ModelSnapshot, place: ExportPlace, origin: Geodetic, projection: Projection | None
) -> tuple[ModelSnapshot, Alignment]:
    world = place.world
    corner, *ends = to_enu(from_enu(_ARM_M * np.eye(4, 3, -1), world.origin), origin)
    matrix = (np.array(ends) - corner).T / _ARM_M @ world.enu_from_map
    transform = Similarity(
        np.asarray(world.metres_per_unit), matrix[:, :3] / world.metres_per_unit, matrix[:, 3] + corner
    )
    model, false = _moved(model, transform), set(world.outliers)
    report = Alignment(
        Align.GPS,
        _matrix(transform),
        origin,
        photos=world.positions + len(false),
        heights=world.heights,
        median_residual_m=round(world.median_residual_m, 4),
        outliers=[image.name for image in model.images if image.id in false],
        control_points=world.control_points,
        height=place.height,
    )
    if projection is None:
        return model, report
    near = projection.near(np.mean([image.centre for image in model.images], axis=0))
    report.export_from_map = (np.array(_matrix(near)) @ np.vstack([report.export_from_map, [0, 0, 0, 1]])).tolist()
    report.origin, report.crs = None, label(projection.crs)
    report.datum_shift = projection.operation.datum_shift
    report.offset = projection.offset.tolist() if projection.offset.any() else []
    return projection.model(model), report
