"""LighterGlue, the small LightGlue (Lindenberger et al., ICCV 2023) that XFeat's authors trained, through kornia."""

import re
from functools import cache

import numpy as np
import torch
from kornia.feature import LightGlue

from covimap.nodes.sfm.common import weights
from covimap.protocol.messages import Features, Lens

_MAX_FEATURES = 2048  # of each image's best; the work grows with the square


@cache
def _network(device: str) -> LightGlue:
    """Load the weights ourselves: given the features' name, kornia would download them with no checksum."""
    network = LightGlue(None, **{**LightGlue.features["xfeat"], "weights": None})
    stored = torch.load(weights.find(weights.LIGHTERGLUE), map_location="cpu", weights_only=True)
    renamed = {
        re.sub(r"^(self_attn|cross_attn)\.(\d+)", r"transformers.\2.\1", name.removeprefix("matcher.")): value
        for name, value in stored.items()
    }
    state = dict(network.named_buffers()) | {name: renamed[name] for name, _ in network.named_parameters()}
    network.load_state_dict(state)
    return network.eval().to(device)


@torch.inference_mode()
def match(first: Features, second: Features, lenses: tuple[Lens, Lens], device: str = "cpu") -> np.ndarray:
    """Return the matches (m, 2) as rows of the two images' features."""
    if min(len(first.descriptors), len(second.descriptors)) < 2:
        return np.zeros((0, 2), np.int64)

    def side(features: Features, lens: Lens) -> dict[str, torch.Tensor]:
        xy = features.keypoints.xy[:_MAX_FEATURES]
        size = np.maximum((lens.width, lens.height), xy.max(axis=0))
        arrays = {"keypoints": xy, "descriptors": features.descriptors[:_MAX_FEATURES], "image_size": size}
        return {name: torch.from_numpy(array).to(device).float()[None] for name, array in arrays.items()}

    found = _network(device)({"image0": side(first, lenses[0]), "image1": side(second, lenses[1])})
    return found["matches"][0].cpu().numpy().astype(np.int64)
