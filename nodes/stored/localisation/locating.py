"""Locate photos in a map, and leave it unchanged."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.decoding.inspection import inspect
from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.geometry.cameras.models import to_camera, to_intrinsics
from covimap.nodes.sfm.geometry.estimators.absolute_pose import Correspondences, PoseEstimator
from covimap.nodes.sfm.geometry.estimators.resection import Focal
from covimap.nodes.sfm.geometry.transforms import centres
from covimap.nodes.sfm.mapping.registration.localisation import resection
from covimap.nodes.sfm.matching.verification import match_pair
from covimap.nodes.stored.localisation.cameras import possible_cameras
from covimap.nodes.stored.localisation.neighbours import Neighbours
from covimap.nodes.stored.localisation.options import LocateOptions
from covimap.nodes.stored.reader import StoredMap, open_stores, read_features
from covimap.protocol import tables
from covimap.protocol.cameras import PANORAMA, Camera, turn_pixels, turn_rotation, turn_size
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Features, Keypoints, Lens, Localisation
from covimap.protocol.world import Georeference

_MORE_INLIERS = 1.15  # for a less likely camera to win; one lens can mimic another over most of the picture


@dataclass(frozen=True)
class Fix:
    """A pose in the sensor's frame with the inliers `seen`, in the mapper's `model`: an export's `number`."""

    model: int
    number: int
    world: Georeference | None
    cam_from_world: np.ndarray
    intrinsics: np.ndarray
    camera: Camera
    seen: Correspondences


class Locator:
    def __init__(self, folder: MapFolder, options: LocateOptions) -> None:
        self._stores = open_stores(folder)
        self._neighbours = Neighbours(self._stores["retrieval"], options.retrieval)
        self._folder, self._options = folder, options
        self._commit = -1  # of the mapper, at which the next two were read
        self._registered: set[int] = set()
        self._calibrations: list[tables.Calibration] = []

    def registered(self) -> set[int]:
        with self._stores["mapping"].read() as txn:
            if txn.id() != self._commit:
                self._commit, self._registered = txn.id(), {image for (image,) in tables.OBSERVATIONS.keys(txn)}
                self._calibrations = list(tables.CALIBRATIONS.by_id(txn).values())
        return self._registered

    def warm_up(self) -> bool:
        """Locate one of the map's own images, which loads every kernel. Return False while there is none."""
        with self._stores["ingest"].read() as txn:
            photo = next(filter(None, (tables.PHOTOS.get(txn, image) for image in self.registered())), None)
        if photo is not None:
            with suppress(OSError, CovimapError):
                self.locate(photo.name, self._folder.original(photo.digest).read_bytes())
        return photo is not None

    def locate(self, name: str, data: bytes, camera: Camera | None = None) -> Localisation:
        try:
            photo = inspect(data, name, "", camera)
            features = self._extract(data)
        except CovimapError as error:
            return Localisation(name, "rejected", str(error))
        if isinstance(fix := self._find(photo, data, features, None, None), str):
            return Localisation(name, "not found", fix)
        pose = turn_rotation(-photo.turns) @ fix.cam_from_world
        located = Localisation(
            name,
            "found",
            inliers=len(fix.seen.xy),
            model=fix.number,
            cam_from_world=pose.tolist(),
            centre=centres(pose).tolist(),
            camera=fix.camera.turned(*turn_size(photo.width, photo.height, photo.turns), -photo.turns),
        )
        return _on_earth(located, pose, fix.world) if fix.world else located

    def find(self, photo: tables.Photo, data: bytes, near: list[int] | None, camera: Camera | None) -> Fix | str:
        """Return an image's pose, or why it has none. It may be known to lie `near` some images, and its `camera`."""
        return self._find(photo, data, self._extract(data), near, camera)

    def _extractor(self) -> str:
        with self._stores["extraction"].read() as txn:
            return tables.EXTRACTOR.get(txn) or self._options.extraction.extractor

    def _extract(self, data: bytes) -> Features:
        return extract(data, replace(self._options.extraction, extractor=self._extractor()))

    def _find(
        self, photo: tables.Photo, data: bytes, features: Features, near: list[int] | None, camera: Camera | None
    ) -> Fix | str:
        if near is None:
            if not (registered := self.registered()):
                return "the map has no model yet"
            near = self._neighbours.find(data, features.descriptors, registered, self._options.max_neighbours)
        if not (matches := self._match(features, photo.lens(), near, self._extractor())):
            return "it matches no image of the map"
        best: Fix | None = None
        with StoredMap.open(self._folder) as stored:
            links = _links(stored, matches)
            for possible in [camera] if camera else self._possible_cameras(photo):
                poses = (self._pose(stored, photo, possible, features.keypoints, *item) for item in links.items())
                found = max(filter(None, poses), key=lambda fix: len(fix.seen.xy), default=None)
                if found and (best is None or len(found.seen.xy) > _MORE_INLIERS * len(best.seen.xy)):
                    best = found
        return best or "too few of its matches agree on a pose"

    def _possible_cameras(self, photo: tables.Photo) -> list[Camera]:
        self.registered()
        return possible_cameras(self._calibrations, photo)

    def _match(self, features: Features, intrinsics: Lens, images: list[int], extractor: str) -> dict[int, np.ndarray]:
        """Match the photo with images. Return feature rows (n, 2) by image, the one with the most matches first."""
        matches = {}
        for image in images:
            with StoredMap.open(self._folder) as stored:
                other, others = stored.photos.get(image), read_features(stored.txn("extraction"), image)
            if other is None or others is None:
                continue
            lenses = intrinsics, other.lens()
            pair = match_pair(features, others, self._options.pairs, lenses, extractor)
            if len(rows := pair.matches):
                matches[image] = rows
            if len(matches) == self._options.enough_partners:
                break
        return dict(sorted(matches.items(), key=lambda item: -len(item[1])))

    def _pose(
        self,
        stored: StoredMap,
        photo: tables.Photo,
        camera: Camera,
        keypoints: Keypoints,
        model: int,
        links: list[np.ndarray],
    ) -> Fix | None:
        options = self._options
        pairs, first = np.unique(np.concatenate(links), axis=0, return_index=True)
        features, points = np.ascontiguousarray(pairs.T)
        if len(np.unique(features)) < options.min_inliers:
            return None
        xy = turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns)[features].astype(np.float32)
        weight = 1 / keypoints.noise[features]
        found = Correspondences(features, points, stored.point_positions(points), xy, weight)
        focal = Focal.KNOWN if photo.camera or camera.model == PANORAMA else Focal.SHARED
        size = turn_size(photo.width, photo.height, photo.turns)
        estimator = resection(to_intrinsics(camera), focal, max(size), options.registration)
        if (location := estimator.localise(found, preferred=np.flatnonzero(first < len(links[0])))) is None:
            return None
        location = PoseEstimator(found, estimator.max_error_px).score(location.cam_from_world, location.intrinsics)
        if len(location.inliers) < options.min_inliers:
            return None
        lens, seen = to_camera(location.intrinsics, camera.model), found[location.inliers]
        place = model, stored.order.index(model), stored.models[model].world
        return Fix(*place, location.cam_from_world, location.intrinsics, lens, seen)


def _on_earth(located: Localisation, cam_from_world: np.ndarray, world: Georeference) -> Localisation:
    latitude, longitude, height = world.geodetic(centre := centres(cam_from_world)).tolist()
    return replace(
        located,
        latitude=latitude,
        longitude=longitude,
        height_m=height if world.heights else None,
        heading_deg=world.heading_deg(cam_from_world),
        enu_m=world.enu(centre).tolist(),
    )


def _links(stored: StoredMap, matches: dict[int, np.ndarray]) -> dict[int, list[np.ndarray]]:
    """Return 2D-3D correspondences, by model and matched image, as rows (n, 2) of a feature and a point."""
    links = defaultdict(list)
    for image, rows in matches.items():
        placement, seen = stored.placements.get(image), stored.observations.get(image)
        if placement is not None and seen is not None and placement.model in stored.models:
            _, here, there = np.intersect1d(rows[:, 1], seen.features, return_indices=True)
            links[placement.model].append(np.column_stack([rows[here, 0], seen.points[there]]))
    return links
