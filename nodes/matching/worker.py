"""A matching worker."""

import cv2
import numpy as np

from covimap.nodes.sfm.common.devices import choose_device
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.nodes.sfm.matching.verification import match_pair
from covimap.protocol.errors import CovimapError
from covimap.protocol.jobs import UnfitError, read_options, serve
from covimap.protocol.messages import Features, Keypoints, MatchingTask, Pair


def perform(task: MatchingTask) -> Pair:
    options = read_options(task.options, PairOptions)
    try:
        choose_device(options.device)
    except CovimapError as error:
        raise UnfitError(str(error)) from None
    return match_pair(task.first, task.second, options, task.lenses, task.extractor)


def load_matching() -> None:
    """Load the kernels while the first images are being described, so that their pairs do not wait for it."""
    random, count = np.random.default_rng(0), 1600  # enough for a search that leaves out panels
    xy, colours = random.uniform(0, 1000, (count, 2)).astype(np.float32), np.zeros((count, 3), np.uint8)
    some = Features(Keypoints(xy, np.ones(count, np.float32), colours), random.integers(0, 256, (count, 128), np.uint8))
    match_pair(some, some, PairOptions(device="cpu"))


def main(address: str, name: str) -> None:
    cv2.setNumThreads(1)
    load_matching()
    serve(address, name, perform)
