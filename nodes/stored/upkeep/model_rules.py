"""What must hold of the mapper's tables after every commit."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.geometry.cameras import optics
from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.upkeep.ledger_rules import some
from covimap.protocol import tables
from covimap.protocol.features import count_keypoints
from covimap.protocol.plurals import agreeing

_MAX_MEDIAN_ERROR = 0.05  # of an image's longer side: far beyond what the mapper tolerates between adjustments


def reconstruction_problems(stored: StoredMap) -> Iterator[str]:
    """Yield a line for each invariant of the mapper's tables that is broken. Pending removals are not applied."""
    txn, placements, calibrations = stored.mapping, stored.placements.all(), stored.calibrations.all()
    state, (xyz, _) = stored.mapper_state, stored.points
    posed = {image: placement for image, placement in placements.items() if placement.model >= 0}
    if list(calibrations) != list(range(len(calibrations))):
        yield "a camera is missing"
    if unknown := [image for image, placement in placements.items() if placement.camera not in calibrations]:
        yield f"image {some(unknown)} has no camera"
        return
    if silent := [image for image in placements.keys() - posed.keys() if not placements[image].obstacle]:
        yield f"image {some(silent)} has neither a pose nor a reason"
    if odd := posed.keys() ^ {image for (image,) in tables.OBSERVATIONS.keys(txn)}:
        yield f"image {some(sorted(odd))} has a pose without observations, or the reverse"

    sources = stored.ingest, stored.txn("extraction"), stored.txn("matching")
    sightings, owners = np.zeros(len(xyz), int), np.full(len(xyz), -1)
    for image, placement in posed.items():
        if not _is_pose(placement.cam_from_world) or not 0 < placement.unit < np.inf:
            yield f"the pose of image {image} is no rigid motion"
        elif (seen := stored.observations.get(image)) is None:
            continue
        elif flaw := _observation_flaw(seen, count_keypoints(*sources, image), len(xyz)):
            yield f"image {image} {flaw}"
        else:
            if not np.isin(owners[seen.points], (-1, placement.model)).all():
                yield f"image {image} sees a point of another model"
            sightings[seen.points] += 1
            owners[seen.points] = placement.model
            if len(seen.points) and not _fits(placement, calibrations[placement.camera], xyz[seen.points], seen.xy):
                yield f"the points of image {image} do not lie where it sees them"
    if lonely := np.count_nonzero(sightings == 1):
        yield f"{lonely} {agreeing(int(lonely), 'point is', 'points are')} seen by one image only"
    if not np.isfinite(xyz[sightings > 0]).all():
        yield "a point has no finite position"

    for model in sorted(state.models.keys() | {placement.model for placement in posed.values()}):
        members = [placement for placement in posed.values() if placement.model == model]
        found = sum(1 + p.frames for p in members), sum(p.keyframe for p in members), int((owners == model).sum())
        if (known := state.models.get(model)) is None or model >= state.next_model or len(members) < 2:
            yield f"model {model} is not listed, or has fewer than two images"
        elif found != (listed := (known.images, known.keyframes, known.points)):
            yield f"model {model} lists {listed} images, keyframes and points, and has {found}"
    yield from _frame_problems(stored)


def _is_pose(numbers: list[float]) -> bool:
    if len(numbers) != 12 or not np.isfinite(numbers).all():
        return False
    rotation = np.reshape(numbers, (3, 4))[:, :3]
    return bool(np.abs(rotation @ rotation.T - np.eye(3)).max() < 1e-3 and np.linalg.det(rotation) > 0)


def _observation_flaw(seen: tables.Observations, features: int | None, points: int) -> str:
    count = len(seen.features)
    if (seen.points.shape, seen.xy.shape) != ((count,), (count, 2)):
        return "has malformed observations"
    if features is not None and (seen.features >= features).any():
        return "uses a feature that it does not have"
    if ((seen.points < 0) | (seen.points >= points)).any():
        return "sees a point that does not exist"
    if len(np.unique(seen.features)) < count or len(np.unique(seen.points)) < count:
        return "uses a feature or a point twice"
    return ""


def _fits(placement: tables.Placement, calibration: tables.Calibration, xyz: np.ndarray, xy: np.ndarray) -> bool:
    pose = np.reshape(placement.cam_from_world, (3, 4))
    with np.errstate(all="ignore"):
        errors = np.linalg.norm(optics.project(calibration.camera, xyz @ pose[:, :3].T + pose[:, 3]) - xy, axis=1)
    return bool(np.mean(errors < _MAX_MEDIAN_ERROR * max(calibration.width, calibration.height)) >= 0.5)


def _frame_problems(stored: StoredMap) -> Iterator[str]:
    txn, placements, anchored = stored.mapping, stored.placements.all(), set()
    for (stream, index), pose in stored.frame_poses.items():
        anchored.add((pose.anchor, stream, index))
        if pose.anchor not in placements or placements[pose.anchor].model < 0:
            yield f"frame {index} of stream {stream} is posed relative to image {pose.anchor}, which has no pose"
        elif not _is_pose(pose.cam_from_anchor) or pose.camera not in stored.calibrations:
            yield f"frame {index} of stream {stream} has a malformed pose"
    if anchored != set(tables.ANCHORED.keys(txn)):
        yield f"table {tables.ANCHORED.name} disagrees with the frames' poses"
    by_anchor, by_stream = Counter(key[0] for key in anchored), Counter(key[1] for key in anchored)
    if wrong := [image for image, placement in placements.items() if placement.frames != by_anchor[image]]:
        yield f"image {some(wrong)} miscounts the frames that are posed relative to it"
    if by_stream != Counter({stream: row.followed for (stream,), row in tables.STREAM_PROGRESS.items(txn)}):
        yield "a stream miscounts its posed frames"
