"""The class token of DINOv2 (Oquab et al., TMLR 2024), through transformers."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch

from covimap.nodes.sfm.common import weights
from covimap.nodes.sfm.common.devices import choose_device, compute
from covimap.nodes.sfm.common.options import Device
from covimap.nodes.sfm.retrieval.describer import Describer, Images
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.protocol.errors import CovimapError

_MODEL = "facebook/dinov2-small"
_SIDE_PX = 224
_MEAN, _DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])  # ImageNet's, as in training


class Dinov2(Describer):
    def __init__(self, source: str, device: Device) -> None:
        self._device = device
        choose_device(device)  # so that a request for a missing GPU is refused at the start
        self._network = _load(source)
        self.name = f"dinov2-{self._network.config.hidden_size}"

    def describe(self, images: Images, image: int, words: np.ndarray) -> np.ndarray | None:
        """Describe the whole picture, squeezed to a square: a crop would lose the edges, where photos often overlap."""
        if (rgb := images.pixels(image, 2 * _SIDE_PX)) is None:
            return None
        square = (cv2.resize(rgb, (_SIDE_PX, _SIDE_PX), interpolation=cv2.INTER_AREA) / 255 - _MEAN) / _DEVIATION
        pixels = torch.from_numpy(square.transpose(2, 0, 1)[None]).float()

        def token(device: str) -> np.ndarray:
            network = self._network.to(device)
            with torch.inference_mode():
                return network(pixels.to(device)).pooler_output[0].cpu().numpy()

        vector = compute(self._device, token)
        return vector / np.linalg.norm(vector)


def _load(source: str) -> Any:
    """Load the network from a folder or the hub's cache, and download it only if neither has it."""
    try:
        from transformers import Dinov2Model
        from transformers.utils import logging
    except ImportError:
        raise CovimapError("DINOv2 needs the package transformers: pip install 'covimap[dinov2]'") from None
    logging.disable_progress_bar()
    logging.set_verbosity_error()
    for local in (True, False):
        try:
            return Dinov2Model.from_pretrained(source, local_files_only=local).eval()
        except Exception as error:  # the hub's client and the readers of weights raise many kinds
            cause = (str(error) or type(error).__name__).splitlines()[0]
            if source != _MODEL:
                break
    raise CovimapError(f"{source}: cannot load DINOv2: {cause}")


def create(options: RetrievalOptions) -> Dinov2:
    if options.weights and not Path(options.weights).is_dir():
        raise CovimapError(f"{options.weights}: retrieval.weights must name the folder of a DINOv2 network")
    folder = weights.named_folder()
    own = str(folder / Path(_MODEL).name) if folder and (folder / Path(_MODEL).name).is_dir() else ""
    return Dinov2(options.weights or own or _MODEL, options.device)
