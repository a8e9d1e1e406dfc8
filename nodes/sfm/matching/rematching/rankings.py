"""Rank an image's likely partners by what is known beside its features: when and where it was taken, and its look."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from covimap.nodes.sfm.matching.rematching.planning import Ranking
from covimap.protocol.tables import Photo
from covimap.protocol.world import to_enu

_STEPS = 3  # to either side, in time
_NEAREST = 24


def by_order(photos: Mapping[int, Photo], wanted: Iterable[int]) -> Ranking:
    """Among the frames of its stream, or the photos as they came, which mostly is as they were taken."""
    lines = defaultdict(list)
    for image, photo in sorted(photos.items()):
        lines[photo.frame.stream if photo.frame else 0].append(image)
    places = {image: (line, row) for line in lines.values() for row, image in enumerate(line)}
    ranking = {}
    for image in places.keys() & wanted:
        line, row = places[image]
        rows = (row + side * step for step in range(1, _STEPS + 1) for side in (-1, 1))
        ranking[image] = [line[other] for other in rows if 0 <= other < len(line)]
    return ranking


def by_position(photos: Mapping[int, Photo], wanted: Iterable[int]) -> Ranking:
    """On the ground, since two devices' altitudes need not compare."""
    placed = {image: (*photo.gps[:2], 0.0) for image, photo in sorted(photos.items()) if photo.gps}
    if not placed:
        return {}
    images, geodetic = np.array(list(placed)), np.array(list(placed.values()))
    xyz = to_enu(geodetic, tuple(geodetic[0]))
    rows = {image: row for row, image in enumerate(placed)}
    return {
        image: _least(np.linalg.norm(xyz - xyz[rows[image]], axis=1), images, image) for image in rows.keys() & wanted
    }


def by_vector(vectors: Mapping[int, np.ndarray], wanted: Iterable[int]) -> Ranking:
    """Of unit vectors."""
    images, matrix = np.array(list(vectors)), np.array(list(vectors.values()), np.float32)
    return {
        image: _least(-matrix @ vectors[image].astype(np.float32), images, image) for image in vectors.keys() & wanted
    }


def _least(costs: np.ndarray, images: np.ndarray, own: int) -> list[int]:
    nearest = images[np.argsort(costs, kind="stable")[: _NEAREST + 1]].tolist()
    return [image for image in nearest if image != own]
