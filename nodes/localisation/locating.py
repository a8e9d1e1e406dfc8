"""Locate photos in a map, and leave it unchanged."""

from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from covimap.nodes.extraction.features import extract
from covimap.nodes.ingest.inspection import inspect
from covimap.nodes.localisation.neighbours import Neighbours
from covimap.nodes.localisation.options import LocateOptions
from covimap.nodes.localisation.resection import resect
from covimap.nodes.mapping.map.lens import to_camera, to_lens
from covimap.nodes.mapping.map.similarity import centres
from covimap.nodes.mapping.registration.locate import Sightings
from covimap.nodes.matching.verification import match_pair
from covimap.protocol import tables
from covimap.protocol.cameras import Camera, turn_pixels, turn_rotation, turn_size
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Features, Keypoints, Localisation
from covimap.protocol.status import model_order
from covimap.protocol.store import Transaction, open_reader


class Locator:
    def __init__(self, folder: MapFolder, options: LocateOptions) -> None:
        self._extraction, self._mapping = (open_reader(folder.store(node)) for node in ("extraction", "mapping"))
        self._neighbours = Neighbours(open_reader(folder.store("retrieval")), options.retrieval)
        self._options = options

    def registered(self) -> set[int]:
        with self._mapping.read() as txn:
            return {image for (image,) in tables.OBSERVATIONS.keys(txn)}

    def locate(self, name: str, data: bytes, camera: Camera | None = None) -> Localisation:
        with self._extraction.read() as txn:
            extractor = tables.EXTRACTOR.get(txn) or self._options.extraction.extractor
        try:
            photo = inspect(data, name, "", camera)
            features = extract(data, replace(self._options.extraction, extractor=extractor))
        except CovimapError as error:
            return Localisation(name, "rejected", str(error))
        if not (registered := self.registered()):
            return Localisation(name, "not found", "the map has no model yet")
        ranked = self._neighbours.find(data, features.descriptors, registered, self._options.max_neighbours)
        if not (matches := self._match(features, ranked)):
            return Localisation(name, "not found", "it matches no image of the map")
        with self._mapping.read() as txn:  # one transaction, so that poses and points are of one moment
            found = [self._pose(txn, photo, features.keypoints, *item) for item in _links(txn, matches).items()]
        nowhere = Localisation(name, "not found", "too few of its matches agree on a pose")
        return max(filter(None, found), key=lambda localisation: localisation.inliers, default=nowhere)

    def _match(self, features: Features, images: list[int]) -> dict[int, np.ndarray]:
        """Rows (n, 2) of the photo's and an image's features, by image, the best-matched first."""
        matches = {}
        for image in images:
            with self._extraction.read() as txn:
                keypoints, descriptors = tables.KEYPOINTS.get(txn, image), tables.DESCRIPTORS.get(txn, image)
            if keypoints is None or descriptors is None:
                continue
            if len(rows := match_pair(features, Features(keypoints, descriptors), self._options.pairs).matches):
                matches[image] = rows
            if len(matches) == self._options.enough_partners:
                break
        return dict(sorted(matches.items(), key=lambda item: -len(item[1])))

    def _pose(
        self, txn: Transaction, photo: tables.Photo, keypoints: Keypoints, model: int, links: list[np.ndarray]
    ) -> Localisation | None:
        options = self._options
        pairs, first = np.unique(np.concatenate(links), axis=0, return_index=True)
        features, points = np.ascontiguousarray(pairs.T)
        if len(np.unique(features)) < options.min_inliers:
            return None
        xy = turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns)[features].astype(np.float32)
        weight = 1 / keypoints.noise[features]
        seen = Sightings(features, points, _positions(txn, points), xy, weight, options.registration.max_error_px)
        camera = photo.camera or _likely_camera(txn, photo)
        beside = first < len(links[0])
        location = resect(seen, beside, to_lens(camera), photo.camera is not None, options.registration)
        if location is None or len(location.inliers) < options.min_inliers:
            return None
        pose = turn_rotation(-photo.turns) @ location.cam_from_world
        size = turn_size(photo.width, photo.height, photo.turns)
        return Localisation(
            photo.name,
            "found",
            inliers=len(location.inliers),
            model=model_order(tables.MAPPER.get(txn) or tables.MapperState()).index(model),
            cam_from_world=pose.tolist(),
            centre=centres(pose).tolist(),
            camera=to_camera(location.lens, camera.model).turned(*size, -photo.turns),
        )


def _links(txn: Transaction, matches: dict[int, np.ndarray]) -> dict[int, list[np.ndarray]]:
    """By model, for each matched image, rows (n, 2) of the photo's feature and the point that it may show."""
    links = defaultdict(list)
    for image, rows in matches.items():
        placement, seen = tables.PLACEMENTS.get(txn, image), tables.OBSERVATIONS.get(txn, image)
        if placement is not None and seen is not None:
            _, here, there = np.intersect1d(rows[:, 1], seen.features, return_indices=True)
            links[placement.model].append(np.column_stack([rows[here, 0], seen.points[there]]))
    return links


def _positions(txn: Transaction, points: np.ndarray) -> np.ndarray:
    xyz = np.zeros((len(points), 3))
    blocks, rows = np.divmod(points, tables.POINTS_PER_BLOCK)
    for number in np.unique(blocks).tolist():
        block = tables.POINTS.get(txn, number)
        assert block is not None
        xyz[blocks == number] = block.xyz[rows[blocks == number]]
    return xyz


def _likely_camera(txn: Transaction, photo: tables.Photo) -> Camera:
    """In the sensor's frame: the map's camera for this device, else EXIF's, else one of the same size."""
    width, height = turn_size(photo.width, photo.height, photo.turns)
    alike = [c for _, c in tables.CALIBRATIONS.items(txn) if (c.width, c.height) == (width, height) and not c.alone]
    if photo.device and (own := [c for c in alike if c.group.startswith(f"{photo.device} {width}x")]):
        return own[0].camera
    if alike and photo.focal_px is None:
        return alike[0].camera
    return Camera("SIMPLE_RADIAL", (photo.focal_px or float(max(width, height)), width / 2, height / 2, 0.0))
