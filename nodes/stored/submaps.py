"""Read each model of a stored map as a `Submap`, for the verdict."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from covimap.nodes.sfm.diagnostics.pairs import SAMPLED, SampledMatches
from covimap.nodes.sfm.diagnostics.submap import Described, Outsider, Submap
from covimap.nodes.sfm.geometry.adjustment.problem import TrackObservations
from covimap.nodes.sfm.geometry.cameras.models import to_intrinsics
from covimap.nodes.sfm.geometry.rolling_shutter import fill_from_cells
from covimap.nodes.sfm.scene.calibration import upgraded
from covimap.nodes.stored.reader import StoredMap, read_features
from covimap.protocol import tables
from covimap.protocol.cameras import turn_pixels
from covimap.protocol.features import read_added, read_frame
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import reading

_TRACK_NOISE = 2.0  # times a frame's, as the mapper weights its tracked points
_MIN_TRACKED = 15  # tracks that make a pair: as many as verify one

_Matches = Iterator[tuple[tuple[int, int], np.ndarray]]  # two images, and rows (n, 2) of their features


class _FeatureColumns(NamedTuple):
    """An image's pixels (n, 2), noise (n,) and point ids or -1 (n,), and the row after its tracked points."""

    xy: np.ndarray
    noise: np.ndarray
    point: np.ndarray
    tracked_end: int


def read_submaps(stored: StoredMap, models: list[int]) -> Iterator[Submap]:
    """Yield the evidence on each of these models."""
    photos, calibrations, placements = stored.photos, stored.calibrations, stored.remaining
    moving, withheld, matched = tables.MOVING.by_id(stored.mapping), stored.withheld, stored.pairs_by_model
    for model in models:
        ids = stored.members[model]
        rows, own = {image: row for row, image in enumerate(ids)}, [photos[image] for image in ids]
        within = [pair for pair in matched[model] if pair[0] in rows and pair[1] in rows and pair not in withheld]
        joined = _joined(_verified(stored, within), dict(_tracked(stored, ids, own)))
        pairs, wanted = _sampled(_at_rest(stored, joined, moving), rows)
        point, observations, feature = _gather(stored, ids, own, pairs, wanted)

        seen = np.sort(point.astype(np.int64) << 32 | np.arange(len(point))) & 0xFFFFFFFF
        starts = np.flatnonzero(np.diff(point[seen], prepend=-1))
        lengths = np.diff(starts, append=len(seen))
        kept, seen = point[seen[starts[lengths >= 2]]], seen[np.repeat(lengths >= 2, lengths)]
        start = np.concatenate([[0], np.cumsum(lengths[lengths >= 2])])
        numbers = np.zeros(point.max(initial=0) + 2, np.int32)  # from 1; zeros cost nothing until they are written
        numbers[kept] = np.arange(1, len(kept) + 1)

        strongest: dict[int, tuple[int, bool]] = {}  # by image outside, its best pair's matches, and if it is withheld
        leaving = [pair for pair in matched[model] if (pair[0] in rows) != (pair[1] in rows)]
        for pair, matches in _verified(stored, leaving):
            other = pair[pair[0] in rows]
            strongest[other] = max(strongest.get(other, (0, False)), (len(matches), pair in withheld))
        cameras, camera = np.unique([placements[image].camera for image in ids], return_inverse=True)
        yield Submap(
            model=model,
            ids=np.array(ids),
            photos=own,
            pose=np.reshape([placements[image].cam_from_world for image in ids], (-1, 3, 4)),
            keyframe=np.array([placements[image].keyframe for image in ids]),
            camera=camera,
            calibrations=[upgraded(calibrations[int(number)]) for number in cameras],
            intrinsics=np.array([to_intrinsics(calibrations[int(number)].camera) for number in cameras]),
            xyz=stored.point_positions(kept),
            observations=TrackObservations(start, *(column[seen] for column in observations)),
            feature=feature[seen],
            pairs=pairs._replace(points=numbers[pairs.points] - 1),
            outsiders=[
                Outsider.of(photos[image].name, *best, placements[image].obstacle, placements[image].fits_flipped)
                for image, best in strongest.items()
            ],
            described=partial(_described, stored.folder, ids, own),
            fit_flipped=tuple(row for row, image in enumerate(ids) if placements[image].fits_flipped),
            moving=np.array([len(moving.get(image, ())) for image in ids]),
        )


def _verified(stored: StoredMap, pairs: list[tuple[int, int]]) -> _Matches:
    for images in pairs:
        if (pair := tables.PAIRS.get(stored.txn("matching"), *images)) and len(pair.matches):
            yield images, pair.matches


def _tracked(stored: StoredMap, ids: list[int], photos: list[tables.Photo]) -> _Matches:
    """Yield the unverified track matches of consecutive described frames, as negative rows from the last track."""
    last: dict[int, tuple[int, np.ndarray]] = {}
    for image, photo in zip(ids, photos, strict=True):
        if photo.frame and (frame := read_frame(stored.ingest, photo)):
            other, before = last.get(photo.frame.stream, (-1, frame.tracks[:0]))
            _, here, there = np.intersect1d(frame.tracks, before, assume_unique=True, return_indices=True)
            if len(here) >= _MIN_TRACKED:
                yield (image, other), np.column_stack([here - len(frame.tracks), there - len(before)])
            last[photo.frame.stream] = image, frame.tracks


def _joined(verified: _Matches, tracked: dict[tuple[int, int], np.ndarray]) -> _Matches:
    for images, matches in verified:
        yield images, np.concatenate([matches, tracked.pop(images)]) if images in tracked else matches
    yield from tracked.items()


def _at_rest(stored: StoredMap, matches: _Matches, moving: Mapping[int, np.ndarray]) -> _Matches:
    """Leave out the matches that the mapper found to lie on something that moves."""

    def moves(image: int, rows: np.ndarray) -> np.ndarray:
        if image not in moving:
            return np.zeros(len(rows), bool)
        return np.isin(rows + _features(stored, image, stored.photos[image]).tracked_end * (rows < 0), moving[image])

    for images, rows in matches:
        if not moving.keys().isdisjoint(images):
            rows = rows[~(moves(images[0], rows[:, 0]) | moves(images[1], rows[:, 1]))]
        if len(rows):
            yield images, rows


def _sampled(matches: _Matches, rows: Mapping[int, int]) -> tuple[SampledMatches, np.ndarray]:
    """Return pairs with blank samples, and the feature rows (p, 2, SAMPLED) to fill them from."""
    images, counts, sampled, steps = [], [], [], np.arange(SAMPLED)
    for (first, second), features in matches:
        images.append((rows[first], rows[second]))
        counts.append(len(features))
        sampled.append(features[steps * len(features) // SAMPLED].T)
    shape = len(images), 2, SAMPLED
    blank = np.zeros((*shape, 2), np.float32), np.ones(shape, np.float32), np.full(shape, -1, np.int32)
    pairs = SampledMatches(np.array(images, int).reshape(-1, 2), np.array(counts, int), *blank)
    return pairs, np.array(sampled, np.int32).reshape(shape)


def _gather(
    stored: StoredMap, ids: list[int], photos: list[tables.Photo], pairs: SampledMatches, wanted: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, ...], np.ndarray]:
    """Fill in the pairs' samples. Return each observation's point; its image row, pixel and weight; its feature.

    Features are read for one image at a time, since most of them are not needed.
    """
    order = np.argsort(pairs.images.ravel(), kind="stable")
    sides = np.split(order, np.cumsum(np.bincount(pairs.images.ravel(), minlength=len(ids)))[:-1])
    columns = []
    for row, (image, photo) in enumerate(zip(ids, photos, strict=True)):
        own, place = _features(stored, image, photo), np.divmod(sides[row], 2)
        if len(own.xy):
            chosen = wanted[place] + own.tracked_end * (wanted[place] < 0)
            chosen %= len(own.xy)  # a removal reaches matching after extraction
            pairs.xy[place] = own.xy[chosen]
            pairs.noise[place] = own.noise[chosen]
            pairs.points[place] = own.point[chosen]
        seen = np.flatnonzero(own.point >= 0).astype(np.int32)
        columns.append((own.point[seen], np.full(len(seen), row, np.int32), own.xy[seen], 1 / own.noise[seen], seen))
    point, *observations, feature = map(np.concatenate, zip(*columns, strict=True))
    return point, tuple(observations), feature


def _features(stored: StoredMap, image: int, photo: tables.Photo) -> _FeatureColumns:
    xy, noise = np.zeros((0, 2), np.float32), np.zeros(0, np.float32)
    if keypoints := tables.KEYPOINTS.get(stored.txn("extraction"), image):
        xy, noise = turn_pixels(keypoints.xy, photo.width, photo.height, photo.turns), keypoints.noise
    if frame := read_frame(stored.ingest, photo):
        xy = np.concatenate([xy, frame.xy])
        noise = np.concatenate([noise, np.full(len(frame.xy), _TRACK_NOISE * frame.noise, np.float32)])
    tracked_end, added = len(xy), read_added(stored.txn("matching"), image)
    xy = np.concatenate([xy, turn_pixels(added.xy, photo.width, photo.height, photo.turns)])
    noise, point = np.concatenate([noise, added.noise]), np.full(len(xy), -1, np.int32)
    if seen := stored.observations.get(image):
        known = seen.features < len(xy)  # a removal reaches the mapper last
        point[seen.features[known]] = seen.points[known]
        if (placement := stored.placements[image]).velocity and known.any():
            camera = stored.calibrations[placement.camera]
            xy = _rectified(xy, point >= 0, seen.xy[known], np.array([camera.width, camera.height]))
    return _FeatureColumns(xy, noise, point, tracked_end)


def _rectified(xy: np.ndarray, observed: np.ndarray, stored_xy: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Move the features of a rolling shutter as the mapper has moved the `observed` ones around them."""
    shifts = [fill_from_cells(xy, size, observed, shift) for shift in (stored_xy - xy[observed]).T]
    return (xy + np.column_stack(shifts)).astype(np.float32)


def _described(folder: MapFolder, ids: list[int], photos: list[tables.Photo], row: int) -> Described:
    """Read an image's keypoints and descriptors. They are empty if it has been removed since."""
    with reading(folder.store("extraction")) as txn:
        photo, features = photos[row], read_features(txn, ids[row])
    if features is None:
        return Described(np.zeros((0, 2), np.float32), np.zeros((0, 0), np.uint8))
    return Described(turn_pixels(features.keypoints.xy, photo.width, photo.height, photo.turns), features.descriptors)
