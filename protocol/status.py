"""A map's status, as `status --json`, the gateway and the client give it."""

from collections import Counter
from collections.abc import Iterable

import msgspec

from covimap.protocol.control import ControlReport
from covimap.protocol.quality import ModelQuality
from covimap.protocol.tables import FailedStep
from covimap.protocol.world import Place


class CameraStatus(msgspec.Struct):
    """A group of images that share intrinsics, with their ranges of focal length and horizontal field of view.

    `images` is None in a map whose mapper has not counted them.
    """

    name: str
    model: str
    width: int
    height: int
    images: int | None
    focal_px: tuple[float, float]
    field_of_view_deg: tuple[float, float]
    reason: str
    readout_ms: float = 0.0  # of a rolling shutter


class ModelStatus(msgspec.Struct):
    """A model's size. `advice` says why it has not merged with a larger one, and is empty for the largest.

    A model has a `place` on Earth if positions or control points give it one.
    """

    images: int
    keyframes: int
    points: int
    advice: str = ""
    place: Place | None = None
    solver_fallback: str = ""  # why Ceres, which the launch file asks for, did not adjust it


class StreamStatus(msgspec.Struct):
    """A stream's counts. `rate` is in frames a second and `delay_s` from capture to pose, both 0 at rest."""

    id: int
    name: str
    live: bool
    ended: bool
    frames: int
    posed: int
    dropped: int
    rate: float
    delay_s: float
    warning: str
    advice: str
    length: int = 0  # the frames that its file declares


class FailureStatus(msgspec.Struct, omit_defaults=True):
    """Jobs that a node's workers failed at for one cause: images in extraction, and pairs in matching.

    With a `step`, `jobs` counts the inputs on which that step of the mapper, re-matching or the verdict failed.
    """

    node: str
    cause: str
    jobs: int
    step: str = ""


class Status(msgspec.Struct):
    """Counts over the map's whole life. An image is a photo or a frame.

    `model_sizes` and `quality` are in the order of an export, largest first.
    """

    running: bool
    images: int
    registered: int
    rejected: int
    models: int
    points: int
    keyframes: int
    pairs_tried: int
    pairs_verified: int
    loops_closed: int
    merges: int
    model_sizes: list[ModelStatus]
    streams: list[StreamStatus]
    backlog: dict[str, int]  # by node, the accepted images that it has yet to finish
    busy_seconds: dict[str, float]  # by node, processor time with that of its workers
    failures: list[FailureStatus] = []
    cameras: list[CameraStatus] = []
    quality: list[ModelQuality] = []
    control: ControlReport | None = None
    removals_pending: int = 0  # removed images that the mapper has yet to take out; no other count includes them
    refinement_pending: bool = False  # a feed or a removal has ended, and the map has yet to be refined


def step_failures(failed: Iterable[tuple[str, FailedStep]]) -> list[FailureStatus]:
    """Sum up failed steps, each given with its node, by their cause."""
    causes = Counter((node, failure.cause, failure.step) for node, failure in failed)
    return [FailureStatus(node, cause, jobs, step) for (node, cause, step), jobs in causes.items()]
