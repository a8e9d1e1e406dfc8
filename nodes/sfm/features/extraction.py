"""From an image file to its features."""

from typing import Protocol

import cv2
import numpy as np

from covimap.nodes.sfm.common import plugins
from covimap.nodes.sfm.decoding.masks import unpacked
from covimap.nodes.sfm.decoding.pictures import Picture
from covimap.nodes.sfm.features.options import EXTRACTORS, ExtractionOptions
from covimap.protocol.messages import Features, Keypoints

_FINE_SCALE_PX = 2.5  # a feature's position is as good as it gets up to this blur, and degrades beyond it
_MAX_NOISE = 3.0


class Extractor(Protocol):
    def __call__(
        self, grey: np.ndarray, zoom: float, options: ExtractionOptions, mask: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Detect features in `grey` (h, w) uint8 enlarged by `zoom` >= 1; best first, in the pixels of `grey`.

        Returns positions (n, 2) with the first pixel's centre at 0.5, scales (n,) as the standard deviation of a
        blur, and descriptors (n, d) uint8 or float16. Features where `mask` (h, w) bool is false are left out, and do
        not count against the limit.
        """


def noise_of(scales: np.ndarray) -> np.ndarray:
    """Return the relative noise (n,) of the positions of features with these scales, in their detection's pixels."""
    return np.clip(scales / _FINE_SCALE_PX, 1, _MAX_NOISE)


def extract(data: bytes, options: ExtractionOptions, mask: bytes = b"") -> Features:
    """Return the features of an image file, in its upright, full-size pixels. `mask` is packed as a map stores it."""
    picture = Picture(data)
    zoom = min(options.max_enlargement, (options.megapixels * 1e6 / (picture.width * picture.height)) ** 0.5)
    rgb = picture.pixels(min(zoom, 1.0))
    size = max(1, round(picture.width * zoom)), max(1, round(picture.height * zoom))
    if zoom < 1:
        rgb = cv2.resize(rgb, size, interpolation=cv2.INTER_AREA)
    detect: Extractor = plugins.load(EXTRACTORS, options.extractor).detect
    height, width = rgb.shape[:2]
    kept = unpacked(mask, (width, height)) if mask else None
    xy, scales, descriptors = detect(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), max(zoom, 1.0), options, kept)

    column, row = np.clip(xy.astype(int), 0, (width - 1, height - 1)).T
    to_original = np.array([picture.width / width, picture.height / height])
    noise = noise_of(scales) * to_original.mean()
    keypoints = Keypoints((xy * to_original).astype(np.float32), noise.astype(np.float32), rgb[row, column])
    return Features(keypoints, descriptors)
