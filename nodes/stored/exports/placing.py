"""Where an export's models lie on Earth, and what their heights are measured from."""

from collections import Counter
from dataclasses import dataclass
from statistics import median_low

from covimap.nodes.sfm.geometry.world.placement import MIN_FIXES
from covimap.nodes.sfm.mapping.georegistration.fitting import georeference_of
from covimap.nodes.stored.exports.projected import Site
from covimap.protocol.control import ControlReport
from covimap.protocol.positions import Datum, shifts_in_use
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.tables import Photo
from covimap.protocol.world import Geodetic, Georeference

_DATUMS = {
    "sea": "above sea level, as the positions give them",
    "ellipsoid": "above the WGS 84 ellipsoid, as the positions give them",
    "takeoff": "above the take-off point, as the positions give them",
    "": "those of the positions, which do not say from what they are measured",
}


@dataclass(frozen=True)
class ExportPlace:
    """A model's georeference. `height` completes the sentence "heights are", and `datum` is their zero."""

    world: Georeference
    height: str
    datum: Datum = ""


@dataclass(frozen=True)
class Scale:
    """The scale of a model without coordinates, and the number of known `distances` that gave it."""

    metres_per_unit: float
    distances: int


def find_scales(report: ControlReport) -> dict[int, Scale]:
    """Return the scales that known distances give, by the model's id."""
    used = Counter(distance.model for distance in report.distances if distance.state == "used")
    return {row.model: Scale(row.metres_per_unit, used[row.model]) for row in report.models if row.metres_per_unit}


def find_places(
    models: list[ModelSnapshot], photos: dict[int, Photo], control: ControlReport
) -> dict[int, ExportPlace]:
    """Return the models' places by id. A georeference is fitted here if an older map has not stored it."""
    worlds = [(model, model.world or georeference_of(model, photos)) for model in models]
    levelled = {row.model for row in control.models if row.vertical_m is not None}
    return {
        model.id: ExportPlace(world, "those of the ground control", control.datum)
        if model.id in levelled
        else _by_positions(model, world, photos)
        for model, world in worlds
        if world
    }


def find_site(origin: Geodetic, photos: dict[int, Photo], control: ControlReport) -> Site:
    """Return what decides the export's datum shift.

    A map of an earlier release names none. Its control came by the shift that PROJ takes where the points lie.
    """
    shifts = shifts_in_use(control.datum_shift, (photo.fix.datum_shift for photo in photos.values()))
    places = [point.position for point in control.points if point.position and point.state == "used"] or [origin]
    latitude, longitude = median_low(p[0] for p in places), median_low(p[1] for p in places)
    return Site(latitude, longitude, shifts)


def why_unplaced(models: list[ModelSnapshot], photos: dict[int, Photo]) -> str:
    located = {image for image, photo in photos.items() if photo.gps}
    count = max(sum(image.id in located for image in model.images) for model in models)
    if count >= MIN_FIXES:
        return "the images' positions are too close together, or disagree with the model"
    return f"a model needs ground control or {MIN_FIXES} images with a position, and none has more than {count}"


def _by_positions(model: ModelSnapshot, world: Georeference, photos: dict[int, Photo]) -> ExportPlace:
    if not world.heights:
        return ExportPlace(world, "arbitrary, since none were given")
    positions = (photos[image.id].position() for image in model.images if image.id is not None and image.id in photos)
    datums = Counter(position.datum for position in positions if position and position.altitude is not None)
    datum: Datum = datums.most_common(1)[0][0] if datums else ""
    return ExportPlace(world, _DATUMS[datum], datum)
