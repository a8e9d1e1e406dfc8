"""A matching worker."""

import cv2
import numpy as np

from covimap.nodes.common.workers.devices import choose_device
from covimap.nodes.common.workers.working import read_options
from covimap.nodes.matching.descriptors import match
from covimap.nodes.matching.options import PairOptions
from covimap.nodes.matching.verification import match_pair
from covimap.protocol.errors import CovimapError
from covimap.protocol.jobs import UnfitError, serve
from covimap.protocol.messages import MatchingTask, Pair


def perform(task: MatchingTask) -> Pair:
    options = read_options(task.options, PairOptions)
    try:
        choose_device(options.device)
    except CovimapError as error:
        raise UnfitError(str(error)) from None
    return match_pair(task.first, task.second, options, task.lenses, task.extractor)


def main(address: str, name: str) -> None:
    cv2.setNumThreads(1)
    some = np.random.default_rng(0).integers(0, 256, (1600, 128), np.uint8)
    match(some, some, 0.8)  # loads the kernels before the first job
    serve(address, name, perform)
