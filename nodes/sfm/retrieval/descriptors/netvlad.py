"""NetVLAD (Arandjelovic et al. 2016), from the authors' MatConvNet weights saved as a plain struct.

The network is read from the file's own list of layers, so its depth and widths are whatever the file holds.
"""

import hashlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from scipy.io import loadmat
from torch.nn import functional

from covimap.nodes.sfm.common.devices import choose_device, compute
from covimap.nodes.sfm.common.options import Device
from covimap.nodes.sfm.retrieval.describer import Describer, Images
from covimap.nodes.sfm.retrieval.options import RetrievalOptions
from covimap.protocol.errors import CovimapError

_LONGER_SIDE_PX = 640  # as in training
_MIN_SIDE_PX = 32


class NetVlad(Describer):
    def __init__(self, path: Path, device: Device) -> None:
        self._device = device
        choose_device(device)  # so that a request for a missing GPU is refused at the start
        try:
            with path.open("rb") as file:
                self.name = f"netvlad-{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
            net = loadmat(path, struct_as_record=False, squeeze_me=True)["net"]
            self._network = cache(partial(_Network, net))
            self._network("cpu")
        except OSError as error:
            raise CovimapError(f"{path}: cannot read the NetVLAD weights: {error.strerror or error}") from None
        except Exception as error:  # scipy raises many kinds on a foreign file, and so does a foreign layout
            raise CovimapError(f"{path}: not NetVLAD weights saved as a MATLAB struct: {error!r}") from None

    def describe(self, images: Images, image: int, words: np.ndarray) -> np.ndarray | None:
        rgb = images.pixels(image, _LONGER_SIDE_PX)
        return None if rgb is None else compute(self._device, lambda device: self._network(device).describe(rgb))


class _Network:
    """The weights on one device."""

    def __init__(self, net: Any, device: str) -> None:
        """Read the layers: a convolutional trunk, then L2 norm, VLAD, norms and whitening. Norms have no weights."""
        self._device = device
        layers = list(net.layers)
        weighted = [n for n, layer in enumerate(layers) if len(getattr(layer, "weights", ())) == 2]
        *convolutions, vlad, whitening = weighted
        self._trunk: list[tuple[torch.Tensor, torch.Tensor] | str] = []
        for number, layer in enumerate(layers[: convolutions[-1] + 1]):
            if number in convolutions:
                kernel, bias = layer.weights  # height, width, in, out
                self._trunk.append((self._tensor(kernel.transpose(3, 2, 0, 1)), self._tensor(bias)))
            elif layer.type in ("relu", "pool"):
                self._trunk.append(layer.type)
            else:
                raise ValueError(f"layer {number} has the unknown type {layer.type!r}")
        assignment, offsets = layers[vlad].weights  # each is (channels, words); the offsets are minus the centres
        self._assignment, self._offsets = self._tensor(assignment), self._tensor(offsets)
        self._projection, self._bias = map(self._tensor, layers[whitening].weights)
        if self._projection.shape[0] != offsets.size:
            raise ValueError("the whitening does not fit the VLAD layer")
        self._mean = self._tensor(np.reshape(net.meta.normalization.averageImage, (-1, 3))[0])

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(self._device)

    @torch.inference_mode()
    def describe(self, rgb: np.ndarray) -> np.ndarray:
        scale = min(1.0, _LONGER_SIDE_PX / max(rgb.shape[:2]))
        size = [max(_MIN_SIDE_PX, round(side * scale)) for side in rgb.shape[1::-1]]
        x = (self._tensor(cv2.resize(rgb, size, interpolation=cv2.INTER_AREA)) - self._mean).permute(2, 0, 1)[None]
        for layer in self._trunk:
            if isinstance(layer, tuple):
                x = functional.conv2d(x, *layer, padding="same")
            else:
                x = functional.relu(x) if layer == "relu" else functional.max_pool2d(x, 2)
        local = functional.normalize(x[0].flatten(1), dim=0)  # (channels, places)
        shares = functional.softmax(local.T @ self._assignment, dim=1)  # (places, words)
        residuals = functional.normalize(local @ shares + self._offsets * shares.sum(dim=0), dim=0)
        whitened = functional.normalize(residuals.flatten(), dim=0) @ self._projection + self._bias
        return functional.normalize(whitened, dim=0).cpu().numpy()


def create(options: RetrievalOptions) -> NetVlad:
    if not options.weights:
        raise CovimapError('retrieval.descriptor = "netvlad" needs retrieval.weights, the path of the weights file')
    return NetVlad(Path(options.weights), options.device)
