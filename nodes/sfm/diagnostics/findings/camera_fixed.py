"""Things that move with the camera, and were matched as if they were the scene."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import Submap, worst_first
from covimap.protocol.quality import Finding

_STILL_PX = 1.5  # times a feature's noise
_STILL_SHARE = 0.1  # of a pair's matches
_DISPUTED_SHARE = 0.1  # likewise
_IMAGES_SHARE = 0.2
_PLACES = ("top left", "top", "top right"), ("left", "middle", "right"), ("bottom left", "bottom", "bottom right")


def still_matches(e: Submap) -> np.ndarray:
    """By pair and sampled match, whether it has one place in both pictures."""
    steps = e.pairs.xy[:, 0] - e.pairs.xy[:, 1]
    return np.hypot(steps[..., 0], steps[..., 1]) < _STILL_PX * e.pairs.noise.max(axis=1)


def find(m: Measures) -> Iterator[Finding]:
    """The horizon and a resting camera's view stand still too, but then one pose explains all that the pair shows."""
    e, still = m.e, still_matches(m.e)
    disputed = (still.mean(axis=1) > _STILL_SHARE) & (m.matches.explained < 1 - _DISPUTED_SHARE)
    counts = np.bincount(e.pairs.images[disputed].ravel(), minlength=len(e))
    rows = worst_first(counts, 0)
    if len(rows) < max(_IMAGES_SHARE * len(e), 3):
        return
    shares = (e.pairs.xy[:, 0] / e.size[e.pairs.images[:, :1]])[disputed][still[disputed]]
    column, row = (3 * shares).astype(int).clip(0, 2).T
    row, column = divmod(int(np.bincount(3 * row + column).argmax()), 3)
    message = (
        f"something keeps its place in the picture while the scene moves, mostly at the {_PLACES[row][column]}: a "
        "stamp, a display, part of a vehicle or the room behind a turntable; map the images again with `--mask` over it"
    )
    yield e.finding("fixed_to_camera", "doubtful", message, rows)
