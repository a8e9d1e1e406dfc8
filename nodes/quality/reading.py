"""The evidence on each model of a stored map."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from covimap.nodes.geometry.adjustment.problem import Observations
from covimap.nodes.geometry.cameras.models import to_lens
from covimap.nodes.mapping.calibration.hypotheses import upgraded
from covimap.nodes.quality.evidence import SAMPLED, Evidence, Footage, Outsider, Pairs
from covimap.protocol import tables
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.snapshot import read_points
from covimap.protocol.status import model_order
from covimap.protocol.store import Transaction

_TRACK_NOISE = 2.0  # times a frame's, as the mapper weights its tracked points


@dataclass(frozen=True)
class _Features:
    """An image's: pixels (n, 2), noise (n,) and the mapper's point or -1 (n,). Tracked points come last."""

    xy: np.ndarray
    noise: np.ndarray
    point: np.ndarray
    time: float


def read_evidence(views: Mapping[str, Transaction]) -> Iterator[Evidence]:
    """From a transaction on each node's store. Largest model first; one whose images are all removed is left out."""
    mapping, ingest = views["mapping"], views["ingest"]
    photos, calibrations = tables.PHOTOS.by_id(ingest), tables.CALIBRATIONS.by_id(mapping)
    placements = {i: known for i, known in tables.PLACEMENTS.by_id(mapping).items() if i in photos}
    all_xyz, _ = read_points(mapping)
    members, matched = defaultdict(list), defaultdict(list)
    for image, placement in placements.items():
        members[placement.model].append(image)
    for first, second in tables.PAIRS.keys(views["matching"]):
        if first in placements and second in placements:
            for model in {placements[first].model, placements[second].model}:
                matched[model].append((first, second))

    for model in model_order(tables.MAPPER.get(mapping) or tables.MapperState()):
        if not (ids := members[model]):
            continue
        features = [_features(views, image, photos[image]) for image in ids]
        offsets = np.cumsum([0, *(len(f.xy) for f in features)])
        xy, noise, point = (np.concatenate([getattr(f, name) for f in features]) for name in ("xy", "noise", "point"))
        kept = np.bincount(point + 1, minlength=len(all_xyz) + 1)[1:] >= 2
        point = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int32)[point]

        seen = np.flatnonzero(point >= 0)
        seen = seen[np.argsort(point[seen].astype(np.int64) * len(point) + seen)]
        start = np.concatenate([[0], np.cumsum(np.bincount(point[seen]))])
        image_of = np.repeat(np.arange(len(ids), dtype=np.int32), np.diff(offsets))
        observations = Observations(start, image_of[seen], xy[seen], 1 / noise[seen])

        images, counts, sampled, outside = _matches(views["matching"], matched[model], ids)
        sampled += offsets[images][:, :, None]
        cameras, camera = np.unique([placements[image].camera for image in ids], return_inverse=True)
        yield Evidence(
            model=model,
            ids=np.array(ids),
            photos=[photos[image] for image in ids],
            pose=np.reshape([placements[image].cam_from_world for image in ids], (-1, 3, 4)),
            keyframe=np.array([placements[image].keyframe for image in ids]),
            time=np.array([f.time for f in features]),
            camera=camera,
            calibrations=[upgraded(calibrations[number]) for number in cameras],
            lens=np.array([to_lens(calibrations[number].camera) for number in cameras]),
            xyz=all_xyz[kept],
            observations=observations,
            pairs=Pairs(images, counts, xy[sampled], noise[sampled], point[sampled]),
            outsiders=[
                Outsider(photos[image].name, outside[image], known.model >= 0)
                for image, known in placements.items()
                if known.model != model and not photos[image].frame
            ],
            footage=_footage(views, [(photos[image], placements[image]) for image in ids]),
        )


def _features(views: Mapping[str, Transaction], image: int, photo: tables.Photo) -> _Features:
    xy, noise, time = np.zeros((0, 2), np.float32), np.zeros(0, np.float32), np.nan
    if keypoints := tables.KEYPOINTS.get(views["extraction"], image):
        xy, noise = turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns), keypoints.noise
    if photo.frame and (frame := tables.FRAMES.get(views["ingest"], photo.frame.stream, photo.frame.index)):
        xy, time = np.concatenate([xy, frame.xy]), frame.time
        noise = np.concatenate([noise, np.full(len(frame.xy), _TRACK_NOISE * frame.noise, np.float32)])
    point = np.full(len(xy), -1, np.int32)
    if seen := tables.OBSERVATIONS.get(views["mapping"], image):
        known = seen.features < len(xy)  # a removal reaches the mapper last
        point[seen.features[known]] = seen.points[known]
    return _Features(xy, noise, point, time)


def _matches(
    txn: Transaction, pairs: list[tuple[int, int]], ids: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Counter[int]]:
    """Of the pairs within `ids`: rows, counts and sampled features. By image outside, its strongest pair's count."""
    rows, outside = {image: row for row, image in enumerate(ids)}, Counter[int]()
    images, counts, sampled, steps = [], [], [], np.arange(SAMPLED)
    for first, second in pairs:
        pair = tables.PAIRS.get(txn, first, second)
        if pair is None or not len(pair.matches):
            continue
        if first in rows and second in rows:
            images.append((rows[first], rows[second]))
            counts.append(len(pair.matches))
            sampled.append(pair.matches[steps * len(pair.matches) // SAMPLED].T)
        else:
            other = second if first in rows else first
            outside[other] = max(outside[other], len(pair.matches))
    shaped = np.array(images, int).reshape(-1, 2), np.array(counts, int), np.array(sampled, int).reshape(-1, 2, SAMPLED)
    return *shaped, outside


def _footage(views: Mapping[str, Transaction], images: list[tuple[tables.Photo, tables.Placement]]) -> list[Footage]:
    posed = Counter[int]()
    for photo, placement in images:
        if photo.frame:
            posed[photo.frame.stream] += 1 + placement.frames
    found = []
    for number, count in posed.items():
        stream, progress = (
            tables.STREAMS.get(views["ingest"], number),
            tables.STREAM_PROGRESS.get(views["mapping"], number),
        )
        if stream and progress:
            taken_in = stream.frames - max(stream.next_index - 1 - progress.index, 0)
            found.append(Footage(stream.name, max(taken_in, count), count, max(progress.posed, count)))
    return found
