"""Store what re-matching has found. Its matches come as pixels, and are stored as rows of the images' keypoints."""

import numpy as np

from covimap.nodes.sfm.matching.rematching.merging import keypoint_rows, merge_matches
from covimap.protocol import tables
from covimap.protocol.features import concatenate, count_keypoints, read_added
from covimap.protocol.messages import NO_PAIR, AddTry, Keypoints, Pair
from covimap.protocol.store import Transaction

_MAX_ROWS = 1 << 16


def record_rematching(txn: Transaction, found: AddTry) -> bool:
    """Record that the pair has been re-matched. Returns False if that was recorded before."""
    done = tables.REMATCHED_PAIRS.get(txn, found.seeker) or []
    if any((known.other, known.kind) == (found.other, found.kind) for known in done):
        return False
    done.append(tables.RematchedPair(found.other, found.kind, found.sought, len(found.own.xy)))
    tables.REMATCHED_PAIRS.put(txn, found.seeker, value=done)
    return True


def add_matches(txn: Transaction, ingest: Transaction, extraction: Transaction, found: AddTry) -> np.ndarray | None:
    """Add the new matches to the stored pair. Returns all its matches (n, 2), if it has gained any."""
    sides = sorted({found.seeker: found.own, found.other: found.others}.items(), reverse=True)
    pair = [image for image, _ in sides]
    if not len(found.own.xy) or tables.FAILED_JOBS.has(txn, *pair):
        return None
    before = tables.PAIRS.get(txn, *pair) or Pair(NO_PAIR.matches, 1.0)
    rows = [_add_keypoints(txn, ingest, extraction, image, keypoints) for image, keypoints in sides]
    matches = merge_matches(before.matches, np.column_stack(rows))
    if len(matches) == len(before.matches):
        return None
    tables.PAIRS.put(txn, *pair, value=Pair(matches, before.motion))
    return matches


def forget(txn: Transaction, image: int) -> None:
    for table in (tables.REMATCHED_PAIRS, tables.ADDED_KEYPOINTS, tables.LEARNED_VECTORS):
        table.delete(txn, image)


def _add_keypoints(
    txn: Transaction, ingest: Transaction, extraction: Transaction, image: int, found: Keypoints
) -> np.ndarray:
    """Store the keypoints that are new, and return the row (n,) of each, or -1 if the image is full or removed."""
    count, first = count_keypoints(ingest, extraction, txn, image), tables.KEYPOINTS.get(extraction, image)
    if count is None or first is None or count + len(found.xy) > _MAX_ROWS:
        return np.full(len(found.xy), -1)
    added = read_added(txn, image)
    rows, new = keypoint_rows(concatenate(first, added), found)
    if len(new.xy):
        tables.ADDED_KEYPOINTS.put(txn, image, value=concatenate(added, new))
    tracked = count - len(first.xy) - len(added.xy)
    return np.where(rows < len(first.xy), rows, rows + tracked)
