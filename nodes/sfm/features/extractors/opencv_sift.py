"""RootSIFT by OpenCV, the reference that `sift` is tested against."""

import cv2
import numpy as np

from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.features.spread import select_features


def detect(
    grey: np.ndarray, zoom: float, options: ExtractionOptions, mask: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Detect features as `Extractor` describes. OpenCV doubles the image whatever the `zoom`."""
    most = 3 * options.max_features if mask is None else 0  # OpenCV applies this limit before any mask
    sift = cv2.SIFT_create(most, 3, 3 * options.min_contrast, enable_precise_upscale=True)
    found, descriptors = sift.detectAndCompute(grey, None if mask is None else mask.astype(np.uint8))
    if not found:
        return np.zeros((0, 2)), np.zeros(0), np.zeros((0, 128), np.uint8)
    x, y, size, response = np.array([(*keypoint.pt, keypoint.size, keypoint.response) for keypoint in found]).T
    xy = np.column_stack([x, y]) + 0.5
    kept = select_features(xy, response, grey.shape, options.max_features, mask)
    root = np.sqrt(descriptors[kept] / np.maximum(descriptors[kept].sum(axis=1, keepdims=True), 1))
    return xy[kept], size[kept] / 2, np.minimum(512 * root + 0.5, 255).astype(np.uint8)
