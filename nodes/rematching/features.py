"""Extract further features and learned global descriptors from a map's originals, on demand."""

import logging
import math
import threading
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.matching.rematching.options import Effort
from covimap.nodes.sfm.matching.rematching.pairs import link, of_the_scene, options_for
from covimap.nodes.sfm.retrieval.describer import Describer, create_describer
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.nodes.stored.originals import reduced_original
from covimap.nodes.stored.reader import StoredMap, read_features
from covimap.protocol import tables
from covimap.protocol.errors import CovimapError
from covimap.protocol.features import NO_KEYPOINTS, take
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import FeatureKind, Features, Keypoints, Lens

_KEPT = 96  # images' features, of up to a megabyte each

log = logging.getLogger(__name__)


class _ImageFeatures(NamedTuple):
    features: Features
    lens: Lens
    extractor: str


class RematchingFeatures:
    """A thread-safe cache of features. The map stores only the keypoints that match."""

    def __init__(self, folder: MapFolder, effort: Effort) -> None:
        self._folder, self._effort = folder, effort
        self._lock = threading.Lock()
        self._asked = lru_cache(_KEPT)(lambda *key: _once(lambda: self._describe(*key)))

    def matched(self, seeker: int, other: int, kind: FeatureKind) -> tuple[Keypoints, Keypoints]:
        """Return a pair's corresponding keypoints. Raise CovimapError if an original cannot be read."""
        sides = []
        for image in (seeker, other):
            with self._lock:
                describe = self._asked(image, kind)
            if (side := describe()) is None or len(side.features.descriptors) < self._effort.pairs.min_inliers:
                return NO_KEYPOINTS, NO_KEYPOINTS
            sides.append(side)
        first, second = sides
        rows = link(first.features, second.features, self._effort.pairs, (first.lens, second.lens), first.extractor)
        return take(first.features.keypoints, rows[:, 0]), take(second.features.keypoints, rows[:, 1])

    def _describe(self, image: int, kind: FeatureKind) -> _ImageFeatures | None:
        with StoredMap.open(self._folder) as stored:
            photo, mask = stored.photos.get(image), tables.MASKS.get(stored.ingest, image)
            first = read_features(stored.txn("extraction"), image)
            attached = tables.CAMERA_FIXED.get(stored.txn("extraction"), image)
        if photo is None or first is None:
            return None
        if kind == "first":
            return _ImageFeatures(first, photo.lens(), self._effort.extraction.extractor)
        options = options_for(kind, self._effort.extraction, frame=photo.frame is not None)
        try:
            features = extract(self._folder.original(photo.digest).read_bytes(), options, mask or b"")
        except (OSError, CovimapError) as error:
            raise CovimapError(f"{photo.name}: {getattr(error, 'strerror', None) or error}") from None
        if attached is not None:
            features = of_the_scene(features, first.keypoints.xy, attached, math.hypot(photo.width, photo.height))
        return _ImageFeatures(features, photo.lens(), options.extractor)

    @cached_property
    def describer(self) -> Describer | None:
        try:
            return create_describer(RetrievalOptions(descriptor="dinov2", device=self._effort.pairs.device))
        except CovimapError as error:
            log.warning("%s; the map's own retrieval proposes the neighbours", error)
            return None

    def learned_vector(self, image: int) -> np.ndarray | None:
        return self.describer.describe(self, image, np.zeros((0, 0))) if self.describer else None

    # A describer's `Images`, of which a network needs the pixels alone.

    def pixels(self, image: int, longer_side: int) -> np.ndarray | None:
        return reduced_original(self._folder, image, longer_side, masked=True)

    def descriptors(self, image: int) -> np.ndarray:
        return np.zeros((0, 0), np.uint8)

    def vector(self, image: int) -> None:
        return None


def _once(make: Callable[[], _ImageFeatures | None]) -> Callable[[], _ImageFeatures | None]:
    """Wrap a function so that it runs once, and a second thread waits for the first one's result."""
    lock, cached = threading.Lock(), lru_cache(1)(make)

    def get() -> _ImageFeatures | None:
        with lock:
            return cached()

    return get
