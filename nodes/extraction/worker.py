"""An extraction worker."""

import cv2

from covimap.nodes.extraction.features import extract
from covimap.nodes.extraction.options import ExtractionOptions
from covimap.protocol.codec import unpack
from covimap.protocol.jobs import serve
from covimap.protocol.messages import ExtractionTask, Features


def perform(task: ExtractionTask) -> Features:
    return extract(task.data, unpack(task.options, ExtractionOptions))


def main(address: str, name: str) -> None:
    cv2.setNumThreads(1)
    serve(address, name, perform)
