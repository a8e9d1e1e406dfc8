"""Move a model from metres east, north and up of an origin into a projected coordinate system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from covimap.nodes.sfm.geometry.transforms import Similarity, nearest_rotation
from covimap.protocol.errors import CovimapError, UsageError
from covimap.protocol.formats.crs import is_crs, parse_crs
from covimap.protocol.formats.operations import Operation, Operations, is_within
from covimap.protocol.snapshot import ModelSnapshot
from covimap.protocol.world import Geodetic, from_enu

UTM = "utm"  # in place of a system: the zone in which the map lies
_OFFSET_STEP = 100
_MAX_STRETCH = 0.01  # beyond it, cameras no longer see their points where the photos show them


def check_crs(text: str) -> None:
    """Raises UsageError unless an export can be in this system."""
    if text.casefold() != UTM:
        try:
            Operations(_projected_crs(text))
        except ValueError as error:
            raise UsageError(f"--crs {text}: it {error}") from None


def _projected_crs(text: str) -> CRS:
    try:
        crs = parse_crs(text) if is_crs(text) else CRS.from_user_input(text)
    except (CRSError, CovimapError):
        raise UsageError(f"--crs {text}: unknown coordinate system; give one such as EPSG:32611, or utm") from None
    if not crs.is_projected:
        raise UsageError(
            f"--crs {text}: {crs.name} is not a projected system; give one such as EPSG:32611, or utm. "
            "--format geojson has latitude and longitude"
        )
    if crs.is_compound:
        raise UsageError(
            f"--crs {text}: heights are not converted to {crs.sub_crs_list[1].name}; "
            f"give {label(crs.sub_crs_list[0])}, and they stay as the control or the positions have them"
        )
    return crs


def label(crs: CRS) -> str:
    code = crs.to_authority(min_confidence=100)
    return ":".join(code) if code else crs.srs


def local_crs(origin: Geodetic) -> CRS:
    """Return the projection whose x and y are metres east and north of the origin."""
    return CRS.from_dict({"proj": "ortho", "lat_0": origin[0], "lon_0": origin[1], "datum": "WGS84", "units": "m"})


@dataclass(frozen=True)
class Site:
    """What decides the datum shift: those that the map's coordinates came by, and failing that a place."""

    latitude: float
    longitude: float
    datum_shifts: Sequence[str] = ()


@dataclass(frozen=True)
class Projection:
    """From east, north and up to a projected system: x, y in GIS order and z in their unit, less `offset` (3,)."""

    crs: CRS
    operation: Operation
    origin: Geodetic
    offset: np.ndarray

    @classmethod
    def at(cls, origin: Geodetic, text: str, site: Site, *, small: bool) -> "Projection":
        """Return the projection for a map at `origin`. With `small`, an offset keeps it within single precision."""
        latitude, longitude, _ = origin
        zone = (32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60
        crs = CRS.from_epsg(zone) if text.casefold() == UTM else _projected_crs(text)
        try:
            operation = Operations(crs).at_place(site.latitude, site.longitude, site.datum_shifts)
        except ValueError as error:
            raise CovimapError(f"{label(crs)} {error}") from None
        place = cls(crs, operation, origin, np.zeros(3)).points(np.zeros((1, 3)))[0]
        return cls(crs, operation, origin, np.round(place / _OFFSET_STEP) * _OFFSET_STEP * [small, small, 0] + 0.0)

    @property
    def unit_m(self) -> float:
        return self.crs.axis_info[0].unit_conversion_factor

    def points(self, enu: np.ndarray) -> np.ndarray:
        latitude, longitude, height = from_enu(enu, self.origin).T
        x, y = self.operation.from_wgs84(longitude, latitude)
        if not np.isfinite([x, y]).all():
            raise CovimapError(f"{label(self.crs)} cannot hold this map, {self._whereabouts()}")
        return np.column_stack([x, y, height / self.unit_m]) - self.offset

    def model(self, model: ModelSnapshot) -> ModelSnapshot:
        """Project every point and camera centre exactly, and rotate each camera as the projection does locally."""
        centres = np.array([image.centre for image in model.images])
        turns, poses = nearest_rotation(self._derivatives(centres)), np.array([i.cam_from_world for i in model.images])
        rotations = poses[:, :, :3] @ turns.transpose(0, 2, 1)
        poses = np.concatenate([rotations, -rotations @ self.points(centres)[:, :, None]], axis=2)
        images = [replace(image, cam_from_world=pose) for image, pose in zip(model.images, poses, strict=True)]
        return replace(model, images=images, xyz=self.points(model.xyz))

    def near(self, enu: np.ndarray) -> Similarity:
        """Return the similarity that approximates the projection near a point (3,)."""
        (derivative,) = self._derivatives(enu[None])
        scale, rotation = np.sqrt(abs(np.linalg.det(derivative[:2, :2]))), nearest_rotation(derivative)
        return Similarity(np.asarray(scale), rotation, self.points(enu[None])[0] - scale * rotation @ enu)

    def check(self, *, with_poses: bool) -> list[str]:
        """Return warnings about the system at this place. Raise CovimapError if it distorts poses too much."""
        (derivative,) = self.unit_m * self._derivatives(np.zeros((1, 3)))
        stretch = np.abs(np.linalg.svd(derivative, compute_uv=False) - 1).max()
        remarks = (
            [] if self._covers_origin() else [f"{label(self.crs)} is not meant for this map, {self._whereabouts()}"]
        )
        mirrors = np.linalg.det(derivative) < 0
        if mirrors or stretch > _MAX_STRETCH:
            flaw = f"{label(self.crs)} " + ("mirrors the ground" if mirrors else f"is {stretch:.0%} off scale here")
            if with_poses:
                raise CovimapError(
                    f"{flaw}, so cameras would not fit their photos; use --crs utm, or export laz or ply"
                )
            remarks.append(flaw)
        return remarks

    def _derivatives(self, enu: np.ndarray) -> np.ndarray:
        """Return the projection's Jacobians (n, 3, 3) at points (n, 3)."""
        moved = self.points((enu[:, None] + np.vstack([np.eye(3), -np.eye(3)])).reshape(-1, 3)).reshape(-1, 2, 3, 3)
        return (moved[:, 0] - moved[:, 1]).transpose(0, 2, 1) / 2

    def _covers_origin(self) -> bool:
        return (area := self.crs.area_of_use) is None or is_within(area.bounds, *self.origin[:2])

    def _whereabouts(self) -> str:
        return "which lies at latitude {:.3f}, longitude {:.3f}; --crs utm takes the zone there".format(*self.origin)
