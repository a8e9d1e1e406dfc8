"""Match two images and keep what one epipolar geometry explains."""

from functools import partial

import numpy as np
from msgspec.structs import replace

from covimap.nodes.common import plugins
from covimap.nodes.common.compilation.jit import kernel
from covimap.nodes.common.workers.devices import compute
from covimap.nodes.geometry.estimators.two_lenses import Side, explain
from covimap.nodes.geometry.likeness import mutual_matches
from covimap.nodes.matching.descriptors import match
from covimap.nodes.matching.options import PairOptions
from covimap.protocol.messages import NO_PAIR, UNKNOWN_LENSES, Features, Lens, Pair

_MAX_EXTENT = 2.5  # focal lengths, as in a wide pinhole; a small share of a whole panorama is a long step
_SCATTER = 0x2545F4914F6CDD1D  # odd, for a hash

LEARNED = {"xfeat": "lighterglue"}  # by extractor, the module here whose network matches its features
# A network makes its matches agree with their neighbours, so one geometry explains many even of unrelated pictures.
_LEARNED_INLIERS, _LEARNED_SHARE = 4, 2  # times the usual limits


def match_pair(
    first: Features,
    second: Features,
    options: PairOptions,
    lenses: tuple[Lens, Lens] = UNKNOWN_LENSES,
    extractor: str = "sift",
) -> Pair:
    if extractor in LEARNED:
        network = plugins.load(__package__, LEARNED[extractor])
        matches = compute(options.device, partial(network.match, first, second, lenses))
        options = replace(
            options,
            min_inliers=_LEARNED_INLIERS * options.min_inliers,
            min_inlier_share=min(_LEARNED_SHARE * options.min_inlier_share, 1),
        )
    elif first.descriptors.dtype == np.uint8:
        matches = compute(options.device, partial(match, first.descriptors, second.descriptors, options.max_ratio))
    else:
        matches = np.column_stack(mutual_matches(first.descriptors, second.descriptors, options.max_ratio))
    return verify(first, second, matches, options, lenses)


def verify(
    first: Features, second: Features, matches: np.ndarray, options: PairOptions, lenses: tuple[Lens, Lens]
) -> Pair:
    """Of several `matches` (n, 2) of one place, the first counts."""
    matches = matches.astype(np.int64)
    for side, features in enumerate((first, second)):
        matches[:, side] = _first_at_its_place(np.array(features.keypoints.xy).view(np.int64).ravel())[matches[:, side]]
    for side in range(2):
        matches = matches[np.sort(np.unique(matches[:, side], return_index=True)[1])]
    matches = matches[np.argsort(matches[:, 1])]
    if len(matches) < options.min_inliers:
        return NO_PAIR
    a, b = first.keypoints.xy[matches[:, 0]], second.keypoints.xy[matches[:, 1]]

    # Each image is verified in the pixels that it was described in.
    sides = Side(a, first.keypoints.noise.min(), lenses[0]), Side(b, second.keypoints.noise.min(), lenses[1])
    explained = explain(*sides, options.max_error_px, options.seed)
    inliers = np.flatnonzero(explained.inliers)
    if len(inliers) < max(options.min_inliers, options.min_inlier_share * len(matches)):
        return NO_PAIR
    widest = _MAX_EXTENT * explained.focal_px * sides[0].reduction
    extent = min(float(np.linalg.norm(np.ptp(first.keypoints.xy, axis=0))), widest)
    motion = np.quantile(np.linalg.norm(a[inliers] - b[inliers], axis=1), 0.9) / extent
    return Pair(matches[inliers].astype(np.uint16), float(motion))


@kernel
def _first_at_its_place(places: np.ndarray) -> np.ndarray:
    """A feature with two orientations is described twice. The first stands for both."""
    first, table = np.empty(len(places), np.int64), np.full(2 * len(places) + 1, -1, np.int32)
    for row, place in enumerate(places):
        slot = (place * _SCATTER >> 40) % len(table)
        while table[slot] >= 0 and places[table[slot]] != place:
            slot = (slot + 1) % len(table)
        table[slot] = first[row] = row if table[slot] < 0 else table[slot]
    return first
