"""Errors with a pattern across the picture or along a stream, which noise does not have."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import Submap, worst_first
from covimap.protocol.plurals import count
from covimap.protocol.quality import Finding

_SHARED = 0.4  # of an image's squared error; a hand-held webcam's rolling shutter leaves up to about 0.3
_ODD_ERROR, _ODD_SHARED = 1.45, 0.12  # times the usual error of a camera's photos; a share as above
_MIN_FELLOWS = 6
_DRIFT = 8.0  # times, between the nearest and the farthest stretch of a stream
_STRETCH = 5  # described frames


def find(m: Measures) -> Iterator[Finding]:
    e, px, whole = m.e, m.pattern.shared, m.pattern.whole
    share = (px / whole) ** 2
    rows = worst_first(px * ((share > _SHARED) & m.pattern.visible), 0)
    if e.severity_of(rows) != "good":  # in a few images, every hand-held video has it
        message = (
            f"in {count(len(rows), 'image')}, whole regions miss their points in one direction, by "
            f"{np.median(px[rows]):.1f} px, so the map is bent there: by a rolling shutter, a lens that changes, or "
            "something that moves; move the camera more slowly, use unedited originals, and mask what moves"
        )
        yield e.finding("residual_pattern", "doubtful", message, rows)

    ratio = np.zeros(len(e))
    for group in np.flatnonzero(np.bincount(e.group) >= _MIN_FELLOWS):
        fellows = e.group == group
        ratio[fellows] = whole[fellows] / np.median(whole[fellows])
    if len(rows := worst_first(ratio * ((share > _ODD_SHARED) & (e.stream == 0)), _ODD_ERROR)):
        message = (
            f"in {len(rows)} of its photos errors are {np.median(ratio[rows]):.1f} times their camera's usual: "
            "they may be mirrored or cropped, or show a look-alike; check them, and `covimap remove` those that are"
        )
        yield e.finding("odd_images", e.severity_of(rows), message, rows)
    for stream in set(e.stream.tolist()) - {0}:
        yield from _drift(e, np.flatnonzero(e.stream == stream))


def _drift(e: Submap, rows: np.ndarray) -> Iterator[Finding]:
    """Only a remark: a drone's take-off looks the same."""
    if len(rows) < 3 * _STRETCH:
        return
    stretches = np.lib.stride_tricks.sliding_window_view(rows, _STRETCH)
    depth = np.median(e.depth[stretches], axis=1)
    if (times := depth.max() / depth.min()) > _DRIFT:
        ends = stretches[[depth.argmin(), depth.argmax()], _STRETCH // 2]
        near, far = (e.photos[row].name for row in ends)
        message = (
            f"the scene is {times:.0f} times as far from {far} as from {near}; if it was not, the scale has drifted: "
            "pass earlier places again, or give GPS positions"
        )
        yield e.finding("scale_drift", "good", message, ends)
