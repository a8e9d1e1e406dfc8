"""Every accepted image is accounted for exactly once in every node: done there, or on its way to it."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from covimap.nodes.stored.reader import StoredMap
from covimap.nodes.stored.upkeep.mask_rules import mask_problems
from covimap.protocol import tables
from covimap.protocol.features import count_keypoints
from covimap.protocol.messages import Deferred, ImageRecord, Tombstone, Tracked
from covimap.protocol.names import digest_key
from covimap.protocol.plurals import count
from covimap.protocol.store import Table, Transaction

_BY_IMAGE: dict[str, tuple[Table, ...]] = {
    "extraction": (tables.KEYPOINTS, tables.DESCRIPTORS),
    "retrieval": (tables.VECTORS, tables.SIGNATURES),
    "matching": (tables.VIEWS,),
    "mapping": (tables.PLACEMENTS,),
}


def some(ids: Iterable[object]) -> str:
    """Return the first few ids as text, for a message."""
    texts = list(map(str, ids))
    return ", ".join(texts[:5]) + (f" and {len(texts) - 5} more" if len(texts) > 5 else "")


def ledger_problems(stored: StoredMap) -> Iterator[str]:
    """Yield a line for each way in which the nodes' tables and logs disagree about the images."""
    yield from _catalogue(stored)
    yield from mask_problems(stored.ingest)
    yield from _flow(stored)
    yield from _features(*map(stored.txn, tables.PIPELINE[:-1]))
    yield from _failed_jobs(stored.txn("extraction"), stored.txn("matching"))


def _ids(table: Table, txn: Transaction) -> set[int]:
    return {image for (image,) in table.keys(txn)}


def _catalogue(stored: StoredMap) -> Iterator[str]:
    txn, images, streams = stored.ingest, stored.photos.all(), stored.streams.all()
    counters = Counter(stored.progress("ingest").counters)
    frames = Counter(stream for stream, _ in tables.FRAMES.keys(txn))
    photos = {image: photo for image, photo in images.items() if photo.frame is None}
    if (counted := stored.image_count) != (held := len(photos) + frames.total()):
        yield f"ingest has accepted {count(counted, 'image')} and holds {held}"
    if counters["rejected"] != (held := len(list(tables.REJECTIONS.keys(txn)))):
        yield f"ingest has rejected {count(counters['rejected'], 'file')} and lists {held}"
    if max(images, default=-1) >= counters["ids"] or max(streams, default=0) > counters["streams"]:
        yield "ingest would give out an id a second time"
    if frames != Counter({number: stream.frames for number, stream in streams.items()}):
        yield "the stored frames are not those that the streams have counted"
    for index in (tables.BY_CONTENT, tables.BY_NAME):
        if sorted(number for _, number in index.items(txn)) != sorted([*photos, *(-number for number in streams)]):
            yield f"table {index.name} does not list each photo and stream once"
    for image, photo in images.items():
        if photo.frame is None and tables.BY_CONTENT.get(txn, *digest_key(photo.digest)) != image:
            yield f"{photo.name} would not be recognised if it came again"
        elif photo.frame is not None and not tables.FRAMES.has(txn, photo.frame.stream, photo.frame.index):
            yield f"{photo.name} has no row among its stream's frames"


def _flow(stored: StoredMap) -> Iterator[str]:
    accepted = set(stored.photos)
    coming = _ids(tables.FAILED_JOBS, stored.txn("extraction"))  # images, and removals, that have yet to reach the node
    going: set[int] = set()
    for producer, node in pairwise(tables.PIPELINE):
        before, here = stored.progress(producer), stored.progress(node)
        waiting, numbers = 0, defaultdict(list)
        for (lane, number), record in tables.LOG.items(stored.txn(producer)):
            if number > here.cursors.get(lane, 0):
                numbers[lane].append(number)
                waiting += isinstance(record, Tracked | Deferred)
                waiting += isinstance(record, ImageRecord) and not record.late
                if isinstance(record, ImageRecord | Tombstone):
                    (going if isinstance(record, Tombstone) else coming).add(record.image)
        for lane in sorted({*before.heads, *here.cursors, *numbers}):
            cursor, head = here.cursors.get(lane, 0), before.heads.get(lane, 0)
            if len(numbers[lane]) != head - cursor or max(numbers[lane], default=head) != head:
                yield f"{node} is at record {cursor} of {head} in lane {lane}, and {len(numbers[lane])} are left to it"
        passed, done = before.counters.get("images", 0), here.counters.get("images", 0)
        if passed != done + waiting:
            yield f"{producer} has passed on {count(passed, 'image')}, but {node} has done {done} and {waiting} wait"
        retired = _ids(tables.RETIRED, stored.txn(node))
        for table in _BY_IMAGE[node]:
            held = _ids(table, stored.txn(node))
            # Retrieval keeps no vector of a blank image, or of a member of a cluster.
            if node != "retrieval" and (lost := accepted - coming - retired - held):
                yield f"table {table.name} lacks image {some(sorted(lost))}"
            if stray := held - accepted - going:
                yield f"table {table.name} holds image {some(sorted(stray))}, which ingest does not"
        if node == "extraction" and (stray := _ids(tables.FAILED_JOBS, stored.txn(node)) - accepted - going):
            yield f"table {tables.FAILED_JOBS.name} holds image {some(sorted(stray))}, which ingest does not"


def _features(
    ingest: Transaction, extraction: Transaction, retrieval: Transaction, matching: Transaction
) -> Iterator[str]:
    counts = {}
    for (image,), keypoints in tables.KEYPOINTS.items(extraction):
        rows = len(keypoints.xy)
        if (total := count_keypoints(ingest, extraction, matching, image)) is not None:
            counts[image] = total
        descriptors = tables.DESCRIPTORS.get(extraction, image)
        shapes = keypoints.xy.shape, keypoints.noise.shape, keypoints.colours.shape
        if shapes != ((rows, 2), (rows,), (rows, 3)) or not np.isfinite(keypoints.xy).all():
            yield f"the keypoints of image {image} are malformed"
        if descriptors is not None and (descriptors.ndim != 2 or len(descriptors) != rows):
            yield f"image {image} has {count(rows, 'keypoint')}, and descriptors of shape {descriptors.shape}"
    forms = {(vector.shape, np.isfinite(vector).all()) for _, vector in tables.VECTORS.items(retrieval)}
    if forms and (len(forms) > 1 or not forms.pop()[1] or not tables.CODEBOOK.has(retrieval)):
        yield "the vectors of retrieval are not all of its codebook"
    representatives = {image: view.representative for (image,), view in tables.VIEWS.items(matching)}
    members = {image: other for image, other in representatives.items() if other != image}
    if members != tables.MEMBERS.by_id(matching) or not set(members.values()) <= representatives.keys():
        yield "the clusters of matching disagree with its views"
    for table in (tables.REMATCHED_PAIRS, tables.ADDED_KEYPOINTS, tables.LEARNED_VECTORS):
        if stray := _ids(table, matching) - representatives.keys():
            yield f"table {table.name} holds image {some(sorted(stray))}, which matching does not know"
    for (first, second), pair in tables.PAIRS.items(matching):
        if first <= second or not {first, second} <= representatives.keys():
            yield f"pair {first}, {second} joins images that matching does not know"
        elif first in counts and second in counts and not (pair.matches < (counts[first], counts[second])).all():
            yield f"pair {first}, {second} names features that do not exist"


def _failed_jobs(extraction: Transaction, matching: Transaction) -> Iterator[str]:
    if both := _ids(tables.FAILED_JOBS, extraction) & _ids(tables.KEYPOINTS, extraction):
        yield f"image {some(sorted(both))} has features, and is listed as failed"
    for first, second in tables.FAILED_JOBS.keys(matching):
        if first <= second or not (tables.VIEWS.has(matching, first) and tables.VIEWS.has(matching, second)):
            yield f"the failed pair {first}, {second} joins images that matching does not know"
        elif tables.PAIRS.has(matching, first, second):
            yield f"pair {first}, {second} has matches, and is listed as failed"
