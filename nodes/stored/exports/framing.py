"""The frame of an aligned export: the models in it, and what each format says of it."""

from dataclasses import dataclass

import msgspec
from pyproj import CRS

from covimap.nodes.stored.exports.alignment import Alignment, align, shared_origin
from covimap.nodes.stored.exports.formats import Align, Format
from covimap.nodes.stored.exports.geojson import Feature, camera_features
from covimap.nodes.stored.exports.placing import ExportPlace, find_places, find_scales, find_site, why_unplaced
from covimap.nodes.stored.exports.projected import Projection, local_crs
from covimap.protocol.control import ControlReport
from covimap.protocol.errors import CovimapError
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.tables import Photo

_SINGLE_PRECISION = (Format.PLY, Format.SPLAT, Format.NERFSTUDIO)
_WITHOUT_POSES = (Format.PLY, Format.LAZ, Format.GEOJSON)


@dataclass(frozen=True)
class Framed:
    """The models of an aligned export, before and after, with an alignment each. Their numbers begin at `first`."""

    unaligned: list[ModelSnapshot]
    models: list[ModelSnapshot]
    alignments: list[Alignment]
    first: int
    places: dict[int, ExportPlace]
    projection: Projection | None
    remarks: list[str]

    def report(self) -> bytes:
        return msgspec.json.format(msgspec.json.encode({"models": self.alignments}))

    def comments(self, row: int) -> list[str]:
        """Return PLY comments with the coordinate system and offset, since a file may travel without the report."""
        alignment = self.alignments[row]
        if not alignment.crs:
            return []
        offset = "offset {:.0f} {:.0f} {:.0f}".format(*alignment.offset or (0, 0, 0))
        return [f"crs {' '.join(alignment.crs.split())}", offset, f"heights are {alignment.height}"]

    def crs(self, row: int) -> CRS | None:
        if origin := self.alignments[row].origin:
            return local_crs(origin)
        return self.projection.crs if self.projection and self.alignments[row].crs else None

    def features(self, wanted: list[ModelSnapshot]) -> list[Feature]:
        """Return the GeoJSON features of the images of `wanted`, which are `models` or parts of them."""
        return [
            feature
            for number, (model, part) in enumerate(zip(self.unaligned, wanted, strict=True), self.first)
            if model.id in self.places
            for feature in camera_features(model, number, self.places[model.id], part.images)
        ]


def frame_models(
    models: list[ModelSnapshot],
    photos: dict[int, Photo],
    control: ControlReport,
    how: Align,
    crs: str | None,
    kind: Format,
    first: int = 0,
) -> Framed:
    """Align the models as asked. Raise CovimapError if they lack the positions or control for that."""
    places, scales = find_places(models, photos, control) if how is Align.GPS else {}, find_scales(control)
    origin, projection, warnings = shared_origin(models, places), None, []
    scale_suffices = crs is None and kind is not Format.GEOJSON
    if how is Align.GPS and origin is None and not (scale_suffices and any(model.id in scales for model in models)):
        advice = "; align upright instead" if scale_suffices else ""
        raise CovimapError(f"cannot align to GPS: {why_unplaced(models, photos)}{advice}")
    if origin is not None and crs is not None:
        projection = Projection.at(origin, crs, find_site(origin, photos, control), small=kind in _SINGLE_PRECISION)
        warnings = projection.check(with_poses=kind not in _WITHOUT_POSES)
    aligned, remarks = align(models, places, scales, projection, on_subject=how is Align.SUBJECT), []
    for number, (model, alignment) in enumerate(aligned, first):
        if kind is Format.GEOJSON and model.id not in places:
            remarks.append(f"model {number}: left out, since nothing places it on Earth")
        else:
            remarks.append(f"model {number}: {alignment}")
    moved, alignments = [model for model, _ in aligned], [alignment for _, alignment in aligned]
    return Framed(models, moved, alignments, first, places, projection, remarks + warnings)
