"""Sum up a stored map: its counts, models, streams, cameras and failures."""

import time
from collections import Counter

from msgspec.structs import replace

from covimap.nodes.stored.failures import failed_jobs, failed_steps
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.status.advice import AFTER_FAILURE, footage_advice, model_advice
from covimap.nodes.stored.status.cameras import camera_statuses
from covimap.nodes.stored.verdicts import stored_quality
from covimap.protocol.control import for_users
from covimap.protocol.folder import MapFolder
from covimap.protocol.status import FailureStatus, ModelStatus, Status, StreamStatus, step_failures
from covimap.protocol.tables import CONTROL_REPORT, PIPELINE, Calibration
from covimap.protocol.world import Place

_STREAM_IDLE_S = 3.0  # without a frame, after which a stream shows no rate
_WELL_POSED = 0.95  # the share of a stream's frames that must have a pose, or it gets advice
_NAMED_OUTLIERS = 20


def read_status(folder: MapFolder, *, cameras: bool = True) -> Status:
    with StoredMap.open(folder) as stored:
        return status_of(stored, cameras=cameras)


def status_of(stored: StoredMap, *, cameras: bool = True) -> Status:
    """Return the map's status.

    To poll, leave out the `cameras`, of which there may be one an image. That also leaves out `quality` and `control`,
    and does not count points again during a removal.
    """
    models = [model_status(stored, model, exact=cameras) for model in stored.order]
    causes = Counter((node, job.cause) for node in PIPELINE for job in failed_jobs(stored, node))
    failures = [FailureStatus(node, cause, jobs) for (node, cause), jobs in causes.items()]
    control = CONTROL_REPORT.get(stored.mapping) if cameras else None
    return Status(
        running=stored.running,
        images=stored.image_count,
        registered=sum(model.images for model in models),
        rejected=stored.counter("ingest", "rejected"),
        models=len(models),
        points=sum(model.points for model in models),
        keyframes=sum(model.keyframes for model in models),
        pairs_tried=stored.counter("matching", "pairs_tried"),
        pairs_verified=stored.counter("matching", "pairs_verified"),
        loops_closed=stored.counter("mapping", "loops_closed"),
        merges=stored.counter("mapping", "merges"),
        model_sizes=models,
        streams=list(stream_statuses(stored).values()),
        backlog={node: stored.backlog(node) for node in PIPELINE[1:]},
        busy_seconds={node: round(stored.progress(node).busy_seconds, 2) for node in PIPELINE},
        failures=failures + step_failures(failed_steps(stored)),
        cameras=camera_statuses(_counted_calibrations(stored)) if cameras and models else [],
        quality=stored_quality(stored) if cameras else [],
        control=control and for_users(control, stored.order),
        removals_pending=len(stored.removed) + stored.removed_frames.total(),
        refinement_pending=stored.barrier("mapping") < stored.barrier("ingest"),
    )


def model_status(stored: StoredMap, model: int, *, exact: bool = False) -> ModelStatus:
    """Return a model's size, advice and place on Earth. If `exact`, its points are counted again during a removal."""
    summary, place = stored.models[model], None
    if summary.world:
        outliers = (stored.photos.get(image) for image in summary.world.outliers[:_NAMED_OUTLIERS])
        place = Place.of(summary.world, [photo.name for photo in outliers if photo])
    advice = model_advice(stored.models, model, learned=stored.counter("matching", "learned_tries") > 0)
    points = stored.count_points(model) if exact else summary.points
    return ModelStatus(summary.images, summary.keyframes, points, advice, place, summary.solver_fallback)


def stream_statuses(stored: StoredMap) -> dict[int, StreamStatus]:
    """Return the status of each stream, by its number."""
    statuses, failed = {}, {job.lane: job for job in failed_jobs(stored, "extraction")}
    for number, stream in stored.streams.items():
        mapped = stored.stream_progress(number)
        flowing = time.time() - mapped.updated < _STREAM_IDLE_S
        lacks_poses = mapped.posed < _WELL_POSED * stream.frames or mapped.obstacle == "no_parallax"
        advice = footage_advice(mapped.obstacle) if mapped.obstacle else ""
        if number in failed:
            advice = f"frames could not be described: {failed[number].cause}; {AFTER_FAILURE}"
        statuses[number] = StreamStatus(
            id=number,
            name=stream.name,
            live=stream.live,
            ended=stream.ended,
            frames=stream.frames,
            posed=mapped.posed,
            dropped=stream.next_index - stream.frames,
            rate=round(mapped.rate * flowing, 1),
            delay_s=round(mapped.delay_s * flowing, 3),
            warning=stream.warning,
            advice=advice if lacks_poses else "",
            length=stream.length,
        )
    return statuses


def _counted_calibrations(stored: StoredMap) -> list[Calibration]:
    """Return the cameras with their numbers of registered images, which an older map has not stored."""
    calibrations = stored.calibrations.all()
    if not stored.removed and all(calibration.images is not None for calibration in calibrations.values()):
        return list(calibrations.values())
    registered = Counter(placement.camera for placement in stored.remaining.values() if placement.model >= 0)
    return [replace(calibration, images=registered[camera]) for camera, calibration in calibrations.items()]
