"""Move models into an upright frame, or into that of their photos' GPS."""

from dataclasses import replace

import msgspec
import numpy as np

from covimap.nodes.exports.formats import Align
from covimap.nodes.exports.georeference import MIN_PHOTOS, Origin, choose_origin, fit_gps, to_enu
from covimap.nodes.exports.upright import upright_from_world
from covimap.nodes.geometry.transforms import Similarity
from covimap.protocol.errors import CovimapError
from covimap.protocol.snapshot import Reconstruction

Positions = dict[int, tuple[float, float, float | None]]  # by image


class Alignment(msgspec.Struct, omit_defaults=True):
    """What was done to one model. `export_from_map` is 3 rows of 4 numbers, with the scale in them.

    `origin` is latitude, longitude and altitude. `heights` says whether GPS altitudes took part.
    """

    frame: Align
    export_from_map: list[list[float]]
    origin: Origin | None = None
    photos: int = 0
    heights: bool | None = None
    median_residual_m: float | None = None
    outliers: list[str] = []

    def __str__(self) -> str:
        if self.origin is None:
            return "upright, at no known scale"
        return (
            "metres east, north and up of latitude {:.3f}, longitude {:.3f}, altitude {:g} m; ".format(*self.origin)
            + f"median residual {self.median_residual_m:.2f} m over {self.photos} photos, {len(self.outliers)} left out"
        )


def align(models: list[Reconstruction], how: Align, gps: Positions) -> list[tuple[Reconstruction, Alignment]]:
    """Models that GPS can place share the origin of the first of them. The others are set upright."""
    aligned, origin = [], None
    for model in models:
        placed = _by_gps(model, gps, origin) if how is Align.GPS else None
        transform, report = placed or _upright(model)
        origin = origin or report.origin
        poses = transform.poses(np.array([image.cam_from_world for image in model.images]))
        images = [replace(image, cam_from_world=pose) for image, pose in zip(model.images, poses, strict=True)]
        aligned.append((replace(model, images=images, xyz=transform.points(model.xyz)), report))
    if how is Align.GPS and origin is None:
        count = max(sum(image.id in gps for image in model.images) for model in models)
        cause = f"a model needs {MIN_PHOTOS} photos with a position, and none has more than {count}"
        if count >= MIN_PHOTOS:
            cause = "the photos' positions are too close together, or disagree with the model"
        raise CovimapError(f"cannot align to GPS: {cause}; align upright instead")
    return aligned


def _matrix(transform: Similarity) -> list[list[float]]:
    return np.column_stack([transform.scale * transform.rotation, transform.translation]).tolist()


def _upright(model: Reconstruction) -> tuple[Similarity, Alignment]:
    rotation = upright_from_world(model)
    middle = np.mean([image.centre for image in model.images], axis=0)
    transform = Similarity(np.asarray(1.0), rotation, -rotation @ middle)
    return transform, Alignment(Align.UPRIGHT, _matrix(transform))


def _by_gps(model: Reconstruction, gps: Positions, origin: Origin | None) -> tuple[Similarity, Alignment] | None:
    placed = [(image, gps[image.id]) for image in model.images if image.id in gps]
    high = [(image, position) for image, position in placed if position[2] is not None]
    heights = len(high) >= max(MIN_PHOTOS, len(placed) / 2)
    placed = high if heights else placed
    if len(placed) < MIN_PHOTOS:
        return None
    positions = np.array([position for _, position in placed], float)
    origin = origin or choose_origin(positions)
    centres, enu = np.array([image.centre for image, _ in placed]), to_enu(positions, origin)
    up = upright_from_world(model)[2]
    if not heights:  # fit the ground plan alone, and leave the vertical to the cameras
        centres -= np.outer((centres - centres.mean(axis=0)) @ up, up)
        enu[:, 2] = 0
    if (fit := fit_gps(centres, enu, up)) is None:
        return None
    outliers = [image.name for (image, _), inlier in zip(placed, fit.inliers, strict=True) if not inlier]
    residual = round(float(np.median(fit.residuals_m)), 3)
    report = Alignment(Align.GPS, _matrix(fit.enu_from_world), origin, len(placed), heights, residual, outliers)
    return fit.enu_from_world, report
