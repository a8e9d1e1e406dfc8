"""An extraction worker."""

import cv2
import numpy as np

from covimap.nodes.sfm.features.extraction import extract
from covimap.nodes.sfm.features.options import ExtractionOptions
from covimap.protocol.jobs import read_options, serve
from covimap.protocol.messages import ExtractionTask, Features


def perform(task: ExtractionTask) -> Features:
    return extract(task.data, read_options(task.options, ExtractionOptions), task.mask)


def load_extraction() -> None:
    """Load the kernels. That takes longer than describing a photo, and should not delay the first one."""
    extract(cv2.imencode(".png", np.zeros((64, 64), np.uint8))[1].tobytes(), ExtractionOptions())


def main(address: str, name: str) -> None:
    cv2.setNumThreads(1)
    load_extraction()
    serve(address, name, perform)
