"""Where torch computes."""

import torch

from covimap.nodes.common.options import Device
from covimap.protocol.errors import CovimapError


def choose_device(wish: Device) -> str:
    if wish == "cuda" and not torch.cuda.is_available():
        raise CovimapError('device = "cuda", but torch finds no GPU')
    return "cuda" if wish != "cpu" and torch.cuda.is_available() else "cpu"
