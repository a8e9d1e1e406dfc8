"""Limit the photos that enter the pipeline beside streams, so that a frame finds a free core and short queues."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from covimap.protocol.messages import PHOTO_LANE, PHOTO_TURN_S
from covimap.protocol.tables import Progress

_FRAMES_AS_A_PHOTO = 3  # queued frames that weigh as much; a stream that keeps up has fewer


def max_photos_in_flight(workers: int, progress: Sequence[Progress], frames_in_hand: int, since_photo_s: float) -> int:
    """Return how many photos extraction may work on at once. `progress` is its own and that of each later node."""
    queued: Counter[bool] = Counter()  # by whether they are photos
    for node, following in pairwise(progress):
        for lane, head in node.heads.items():
            queued[lane == PHOTO_LANE] += max(0, head - following.cursors.get(lane, 0))
    for_frames = frames_in_hand + queued[False] // _FRAMES_AS_A_PHOTO if since_photo_s < PHOTO_TURN_S else 0
    return max(1, workers - 1) - queued[True] - for_frames
