"""A map's counts, read from its tables whether or not a service is running."""

import time
from collections import Counter
from collections.abc import Iterable

import msgspec

from covimap.protocol.camera_status import CameraStatus, camera_statuses
from covimap.protocol.control import ControlReport, for_users
from covimap.protocol.failures import read_failed_steps
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import PHOTO_LANE
from covimap.protocol.quality import ModelQuality
from covimap.protocol.removals import read_remains
from covimap.protocol.store import Transaction, reading
from covimap.protocol.tables import (
    CALIBRATIONS,
    CONTROL_REPORT,
    FAILED_JOBS,
    OF_A_REMOVED_IMAGE,
    PHOTOS,
    PIPELINE,
    PLACEMENTS,
    STREAM_PROGRESS,
    STREAMS,
    Calibration,
    FailedJob,
    FailedStep,
    MapperState,
    Stream,
    StreamProgress,
    read_progress,
)
from covimap.protocol.verdicts import stored_quality
from covimap.protocol.world import Georeference, Place

AFTER_FAILURE = "the next `covimap run` or `covimap launch` tries again"
LEARNED_ADVICE = "run again with --learned"
_AT_REST_S = 3.0
_WELL_POSED = 0.95
_NAMED_FALSE = 20


class ModelStatus(msgspec.Struct):
    """`advice` says why it is apart from the larger models. It is empty for the largest.

    A model has a `place` on Earth if positions or control points give it one.
    """

    images: int
    keyframes: int
    points: int
    advice: str = ""
    place: Place | None = None


class StreamStatus(msgspec.Struct):
    """`rate` is in frames a second and `delay_s` from capture to pose, both 0 at rest. `advice` may be empty."""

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

    With a `step`, `jobs` counts the inputs on which that step of the mapper, the second try or the verdict failed.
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


def model_order(state: MapperState) -> list[int]:
    """The mapper's model ids, largest model first."""
    return sorted(state.models, key=lambda model: (-state.models[model].images, model))


def footage_advice(obstacle: str) -> str:
    """Why frames have no pose, in words that tell a user what to do."""
    if obstacle == "few_features":
        return "the footage has too little detail (blank, dark or blurred); add light, and move more slowly"
    if obstacle == "no_parallax":
        return (
            "the footage lacks parallax: the camera stands still or mostly rotates, which hides depth; move it sideways"
        )
    return "the camera was lost in places; turn more slowly, keep textured things in view, and pass mapped places again"


def _place(ingest: Transaction, world: Georeference) -> Place:
    false = (PHOTOS.get(ingest, image) for image in world.outliers[:_NAMED_FALSE])
    return Place.of(world, [photo.name for photo in false if photo])


def _model_status(state: MapperState, order: list[int], model: int, place: Place | None, learned: bool) -> ModelStatus:
    known = state.models[model]
    touched = state.models.get(known.touches)
    remedy = "" if learned else f", or {LEARNED_ADVICE}"
    if model == order[0]:
        advice = ""
    elif known.world and touched and touched.world and known.world.gap_m(touched.world) > 0:
        advice = (
            f"matches lead from it to model {order.index(known.touches)}, but positions put the two in different "
            "places, so they may only look alike; if the positions are wrong, run with --no-position-priors"
        )
    elif known.touches in state.models and known.likeness == "conflicting":
        advice = (
            f"it shows something that looks like a part of model {order.index(known.touches)}, but in other "
            "surroundings: a twin, or a thing that was moved; add views that lead from one to the other"
        )
    elif known.touches in state.models and known.likeness == "ambiguous":
        advice = (
            f"it fits model {order.index(known.touches)} in two places that look alike, and nothing tells which is "
            "right; add wider views that show it together with its surroundings"
        )
    elif known.touches in state.models:
        advice = (
            f"matches lead from it to model {order.index(known.touches)}, but do not carry the scale across: the "
            f"camera only turned there, or too little overlaps; add views of that place from two or more spots{remedy}"
        )
    else:
        advice = (
            f"no match is known between it and a larger model; if they show one place, add views between them{remedy}"
        )
    return ModelStatus(known.images, known.keyframes, known.points, advice, place)


def _stream_status(number: int, stream: Stream, mapped: StreamProgress, failed: FailedJob | None) -> StreamStatus:
    moving = time.time() - mapped.updated < _AT_REST_S
    lacking = mapped.posed < _WELL_POSED * stream.frames or mapped.obstacle == "no_parallax"
    advice = footage_advice(mapped.obstacle) if mapped.obstacle else ""
    if failed:
        advice = f"frames could not be described: {failed.cause}; {AFTER_FAILURE}"
    return StreamStatus(
        id=number,
        name=stream.name,
        live=stream.live,
        ended=stream.ended,
        frames=stream.frames,
        posed=mapped.posed,
        dropped=stream.next_index - stream.frames,
        rate=round(mapped.rate * moving, 1),
        delay_s=round(mapped.delay_s * moving, 3),
        warning=stream.warning,
        advice=advice if lacking else "",
        length=stream.length,
    )


def _calibrations(mapping: Transaction, removed: Counter[int]) -> list[Calibration]:
    """Return the cameras, with their counts of images less the `removed`. An older map has not counted them."""
    known = CALIBRATIONS.by_id(mapping)
    if not removed and all(calibration.images is not None for calibration in known.values()):
        return list(known.values())
    posed = Counter(placement.camera for _, placement in PLACEMENTS.items(mapping) if placement.model >= 0)
    posed -= removed
    return [msgspec.structs.replace(calibration, images=posed[camera]) for camera, calibration in known.items()]


def read_status(folder: MapFolder, *, cameras: bool = True) -> Status:
    """One who polls leaves out the `cameras`, which may be one an image, and with them `quality` and `control`."""
    progress, failed = {}, {}
    for node in reversed(PIPELINE):  # so that no node seems ahead of the one that feeds it
        with reading(folder.store(node)) as txn:
            progress[node] = read_progress(txn)
            failed[node] = [job for _, job in FAILED_JOBS.items(txn) if job.cause != OF_A_REMOVED_IMAGE]
            if node == "mapping":
                remains = read_remains(folder, txn, points=cameras)
                state, mapped = remains.state, STREAM_PROGRESS.by_id(txn)
                calibrations = _calibrations(txn, remains.by_camera) if cameras else []
                control = CONTROL_REPORT.get(txn) if cameras else None
            elif node == "ingest":
                streams = STREAMS.by_id(txn)
                places = {model: _place(txn, known.world) for model, known in state.models.items() if known.world}

    def counter(node: str, name: str) -> int:
        return progress[node].counters.get(name, 0)

    order, refined = model_order(state), progress["mapping"].barriers.get(PHOTO_LANE, 0)
    learned = counter("matching", "learned_tries") > 0
    models = [_model_status(state, order, model, places.get(model), learned) for model in order]
    causes = Counter((node, job.cause) for node in PIPELINE for job in failed[node])
    failures = [FailureStatus(node, cause, jobs) for (node, cause), jobs in causes.items()]
    by_lane = {job.lane: job for job in failed["extraction"]}
    return Status(
        running=folder.sockets() is not None,
        images=counter("ingest", "images") - counter("ingest", "removed"),
        registered=sum(model.images for model in models),
        rejected=counter("ingest", "rejected"),
        models=len(models),
        points=sum(model.points for model in models),
        keyframes=sum(model.keyframes for model in models),
        pairs_tried=counter("matching", "pairs_tried"),
        pairs_verified=counter("matching", "pairs_verified"),
        loops_closed=counter("mapping", "loops_closed"),
        merges=counter("mapping", "merges"),
        model_sizes=models,
        streams=[
            _stream_status(n, stream, mapped.get(n, StreamProgress()), by_lane.get(n)) for n, stream in streams.items()
        ],
        backlog={node: counter("ingest", "images") - counter(node, "images") for node in PIPELINE[1:]},
        busy_seconds={node: round(progress[node].busy_seconds, 2) for node in PIPELINE},
        failures=failures + step_failures(read_failed_steps(folder)),
        cameras=camera_statuses(calibrations) if models else [],
        quality=stored_quality(folder, order) if cameras else [],
        control=control and for_users(control, order),
        removals_pending=remains.pending,
        refinement_pending=refined < progress["ingest"].barriers.get(PHOTO_LANE, 0),
    )
