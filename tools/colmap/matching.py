"""The matchers, which all choose their pairs by retrieval and covisibility."""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from threading import Lock

import cv2
import numpy as np
import pycolmap

from covimap.launch.schema import Launch
from covimap.launch.system import usable_cores
from covimap.nodes.sfm.matching.selection import PairSelection
from covimap.nodes.sfm.matching.verification import match_pair
from covimap.nodes.sfm.matching.view_graph import ViewGraph
from covimap.nodes.sfm.retrieval.retriever import Retriever
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import Features, Keypoints, Lens, Pair
from covimap.protocol.plurals import count
from covimap.tools.colmap.databases import writing
from covimap.tools.colmap.options import Options
from covimap.tools.database.reading import DatabaseImage, read_database
from covimap.tools.terminal.reports import say

_KEPT_DESCRIPTORS = 256  # images, of half a megabyte each
_MAX_FEATURES = 2**16 - 1  # a match holds two rows of 16 bits


def match(options: Options) -> None:
    """--database_path. Whichever matcher is named, covimap chooses the pairs, so no vocabulary tree is read."""
    path = options.path("database_path")
    options.pass_over_the_rest()
    match_database(path)


class _Images:
    """A database's features, as retrieval and matching ask for them. Any thread may ask."""

    def __init__(self, path: Path, database: pycolmap.Database, images: list[DatabaseImage]) -> None:
        self.lock, self._path, self._database, self._images = Lock(), path, database, images
        self.descriptors = lru_cache(_KEPT_DESCRIPTORS)(self._read_descriptors)

    def _read_descriptors(self, image: int) -> np.ndarray:
        known = self._images[image]
        with self.lock:
            rows = np.array(self._database.read_descriptors(known.id).data, np.uint8)
        if len(known.xy) and rows.shape != (len(known.xy), 128):
            raise CovimapError(f"{self._path}: {known.name} has no SIFT descriptors; run `feature_extractor` first")
        return rows.reshape(-1, 128)[:_MAX_FEATURES]

    def pixels(self, image: int, longer_side: int) -> None:
        return None

    def vector(self, image: int) -> None:
        return None

    def features(self, image: int) -> Features:
        xy, noise = self._images[image].xy[:_MAX_FEATURES], self._images[image].noise[:_MAX_FEATURES]
        return Features(Keypoints(xy, noise, np.zeros((len(xy), 3), np.uint8)), self.descriptors(image))

    def lens(self, image: int) -> Lens:
        known = self._images[image].camera
        return Lens(known.width, known.height, known.camera if known.is_calibrated else None, known.camera.model)


def match_database(path: Path) -> None:
    """Match and verify the pairs that are chosen. Those that the database has verified already are kept."""
    settings, stored = Launch(), read_database(path, need_pairs=False)
    cv2.setNumThreads(1)
    with writing(path) as database, ThreadPoolExecutor(usable_cores()) as threads:
        images, graph = _Images(path, database, stored.images), ViewGraph(settings.matching.selection)
        retriever, verified = Retriever(images, settings.retrieval), 0

        def matched(pair: tuple[int, int]) -> Pair:
            known = stored.pairs.get((max(pair), min(pair)))
            if known is not None and known.max() < _MAX_FEATURES:
                return Pair((known if pair[0] > pair[1] else known[:, ::-1]).astype(np.uint16), 1.0)
            first, second = pair
            lenses = images.lens(first), images.lens(second)
            return match_pair(images.features(first), images.features(second), settings.matching.pairs, lenses)

        for image, entry in enumerate(stored.images):
            nearest = retriever.add(image, lambda other: graph.views[other].representative != other, frame=False)
            selection = PairSelection(graph, image, entry.xy[:_MAX_FEATURES], nearest, frame=False)
            selection.run(lambda pairs: threads.map(matched, pairs))
            with pycolmap.DatabaseTransaction(database):
                for (first, second), pair in selection.verified.items():
                    if (max(first, second), min(first, second)) not in stored.pairs:
                        _write(database, stored.images[first], stored.images[second], pair.matches.astype(np.uint32))
                        verified += 1
    say(f"verified {count(verified, 'new pair')} of {count(len(stored.images), 'image')}")


def _write(database: pycolmap.Database, first: DatabaseImage, second: DatabaseImage, matches: np.ndarray) -> None:
    geometry = pycolmap.TwoViewGeometry()
    geometry.config, geometry.inlier_matches = pycolmap.TwoViewGeometryConfiguration.UNCALIBRATED, matches
    fundamental, _ = cv2.findFundamentalMat(first.xy[matches[:, 0]], second.xy[matches[:, 1]], cv2.FM_8POINT)
    if fundamental is not None:
        geometry.F = fundamental
    database.delete_matches(first.id, second.id)
    database.delete_two_view_geometry(first.id, second.id)
    database.write_matches(first.id, second.id, matches)
    database.write_two_view_geometry(first.id, second.id, geometry)
