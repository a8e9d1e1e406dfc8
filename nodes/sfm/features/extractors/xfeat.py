"""XFeat (Potje et al., CVPR 2024), through kornia. It works on plain surfaces, but is not rotation-invariant."""

from functools import cache

import cv2
import numpy as np
import torch
from kornia.feature import XFeat

from covimap.nodes.sfm.common import weights
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.nodes.sfm.features.spread import select_features

_MEGAPIXELS = 0.8  # at most; it was trained on 800 x 600
_SCALE_PX = 3.75  # it gives whole pixels, which is as uncertain as SIFT is at this blur
_CELL_PX = 8  # the network offers about one feature in each


@cache
def _network() -> XFeat:
    network = XFeat()
    network.net.load_state_dict(torch.load(weights.find(weights.XFEAT), map_location="cpu", weights_only=True))
    return network.eval()


def detect(
    grey: np.ndarray, zoom: float, options: ExtractionOptions, mask: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Detect features as `Extractor` describes, but never enlarge. Descriptors are unit vectors (n, 64) float16."""
    if np.ptp(grey) == 0:  # the network would make features of its own padding
        return np.zeros((0, 2)), np.zeros(0), np.zeros((0, 64), np.float16)
    zoom, (height, width) = min(1.0, (_MEGAPIXELS * 1e6 / grey.size) ** 0.5), grey.shape
    size = max(1, round(width * zoom)), max(1, round(height * zoom))
    pixels = torch.from_numpy(cv2.resize(grey, size, interpolation=cv2.INTER_AREA)).float() / 255
    (found,) = _network().detectAndCompute(pixels[None, None], top_k=max(1, size[0] * size[1] // _CELL_PX**2))
    xy = (found["keypoints"].numpy() + 0.5) * (width / size[0], height / size[1])
    kept = select_features(xy, found["scores"].numpy(), grey.shape, options.max_features, mask)
    return xy[kept], np.full(len(kept), _SCALE_PX / zoom), found["descriptors"].numpy()[kept].astype(np.float16)
