"""Read what re-matching plans from. This loads no kernel, so a map with nothing to re-match costs no time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from covimap.nodes.sfm.matching.rematching.planning import Ranking, Standing
from covimap.nodes.sfm.matching.rematching.rankings import by_order, by_position, by_vector
from covimap.nodes.stored import verdicts
from covimap.nodes.stored.reader import StoredMap
from covimap.protocol import tables
from covimap.protocol.features import read_frame
from covimap.protocol.folder import MapFolder
from covimap.protocol.store import Transaction, reading

_WELL_CONNECTED = 150  # points that two frames share: as many as a reliable initial pair has
_AROUND = 3  # described frames


def read_standing(folder: MapFolder) -> Standing:
    """Return what the planner needs: each image's model, the weakly connected pairs, and the pairs not to try."""
    with StoredMap.open(folder) as stored:
        failed = [(first, second) for first, second in tables.FAILED_JOBS.keys(stored.txn("matching"))]
        placements, withheld, gaps = stored.remaining, stored.mapper_state.withheld, list(_gaps(stored))
        calibrations, asked = stored.calibrations.all(), [(i, j) for i, j in tables.OVERLAPS.keys(stored.ingest)]
        posed = [known for image, known in placements.items() if known.model >= 0 and not stored.photos[image].frame]
        judgements = verdicts.stored_judgements(stored) if verdicts.is_judged(stored) else []
    weak = [link for judgement in judgements for link in judgement.links if link.weak]
    images = {image: (known.model, known.obstacle) for image, known in placements.items()}
    weak_pairs = [*asked, *gaps, *((max(pair.first, pair.second), min(pair.first, pair.second)) for pair in weak)]
    cameras = ((known.camera, calibrations[known.camera].group) for known in posed)
    barred = [*withheld, *failed]  # matching's next start retries the failed
    fit_flipped = [image for image, known in placements.items() if known.fits_flipped]
    return replace(Standing.of(images, cameras, barred, weak_pairs, fit_flipped), asked=frozenset(asked))


def _gaps(stored: StoredMap) -> Iterator[tuple[int, int]]:
    """Yield consecutive described frames that share few points, near a break in their stream or a re-matched one."""
    placements, streams = stored.remaining, defaultdict(list)
    tried = {image for (image,) in tables.REMATCHED_PAIRS.keys(stored.txn("matching"))}
    for image, photo in stored.photos.items():
        if photo.frame and image in placements:
            streams[photo.frame.stream].append((image, photo))

    def points(image: int, photo: tables.Photo) -> np.ndarray:
        """Return the points that a frame sees by descriptors. Tracked points slip on bare surfaces."""
        seen, frame = stored.observations.get(image), read_frame(stored.ingest, photo)
        if (
            seen is None
            or frame is None
            or (keypoints := tables.KEYPOINTS.get(stored.txn("extraction"), image)) is None
        ):
            return np.zeros(0, np.int32)
        return seen.points[(seen.features < len(keypoints.xy)) | (seen.features >= len(keypoints.xy) + len(frame.xy))]

    for frames in streams.values():
        for row, ((earlier, before), (later, photo)) in enumerate(pairwise(frames)):
            around = [image for image, _ in frames[max(row - _AROUND, 0) : row + _AROUND + 2]]
            models = {placements[image].model for image in around}
            whole = len(models) == 1 and -1 not in models and tried.isdisjoint(around)
            if whole or not (before.frame and photo.frame and photo.frame.previous == before.frame.index):
                continue
            if len(np.intersect1d(points(earlier, before), points(later, photo))) < _WELL_CONNECTED:
                yield later, earlier


def read_rankings(folder: MapFolder, standing: Standing, *, learned: bool) -> list[Ranking]:
    """Return candidate neighbours for each image to re-match: by capture order, position and `learned` descriptor."""
    with StoredMap.open(folder) as stored:
        photos = {image: photo for image, photo in stored.photos.items() if image in standing.models}
        vectors = tables.LEARNED_VECTORS.by_id(stored.txn("matching")) if learned else {}
    rankings = [by_order(photos, standing.seekers), by_position(photos, standing.seekers)]
    if learned:
        rankings.append(by_vector(vectors, standing.seekers))
    return rankings


def lacking_vectors(folder: MapFolder, standing: Standing) -> list[int]:
    """Return the images without a learned descriptor. A cluster's member needs one only to be re-matched."""
    with reading(folder.store("matching")) as txn:
        wanted = (i for i in sorted(standing.models) if i in standing.seekers or not tables.MEMBERS.has(txn, i))
        return [image for image in wanted if not tables.LEARNED_VECTORS.has(txn, image)]


class StoredMatches:
    """A planner's `Matches`, for the life of a transaction on matching's store."""

    def __init__(self, txn: Transaction) -> None:
        self._txn = txn
        self.view = cache(lambda image: tables.VIEWS.get(txn, image) or tables.ViewGraphNode(image))
        self.tries = cache(lambda image: tables.REMATCHED_PAIRS.get(txn, image) or [])
        self.inlier_counts = cache(self._read_inlier_counts)

    def _read_inlier_counts(self, image: int) -> Mapping[int, int]:
        tried = sorted(self.view(image).tried)
        pairs = ((other, tables.PAIRS.get(self._txn, max(image, other), min(image, other))) for other in tried)
        return {other: len(pair.matches) for other, pair in pairs if pair}
