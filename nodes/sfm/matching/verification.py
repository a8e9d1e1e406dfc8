"""Match two images and keep what one epipolar geometry explains."""

from functools import partial

import numpy as np
from msgspec.structs import replace

from covimap.nodes.sfm.common import plugins
from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.common.devices import compute
from covimap.nodes.sfm.geometry.descriptor_matching import mutual_matches
from covimap.nodes.sfm.geometry.estimators.epipolar_inliers import MatchedPixels, find_inliers
from covimap.nodes.sfm.geometry.estimators.epipolar_rays import grown_errors
from covimap.nodes.sfm.matching.descriptors import match
from covimap.nodes.sfm.matching.options import PairOptions
from covimap.protocol.messages import NO_PAIR, UNKNOWN_LENSES, Features, Lens, Pair

_MAX_EXTENT = 2.5  # focal lengths, as in a wide pinhole; a small share of a whole panorama is a long step
_MIN_GUIDES = 50  # fewer matches leave the epipolar lines too loose to choose others by
_GUIDED_SHARE = 0.25  # of the usual error; about one false match in 500 lies so near to its line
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
    *,
    give_up: bool = True,
) -> Pair:
    """Return a pair's verified matches. Unless it may `give_up`, even one that looks hopeless is searched in full."""
    if extractor in LEARNED:
        network = plugins.load(__package__, LEARNED[extractor])
        matches = compute(options.device, partial(network.match, first, second, lenses))
        options = replace(
            options,
            min_inliers=_LEARNED_INLIERS * options.min_inliers,
            min_inlier_share=min(_LEARNED_SHARE * options.min_inlier_share, 1),
        )
    elif first.descriptors.dtype == np.uint8:
        limit = max(options.max_ratio, options.guided_ratio)
        search = partial(match, first.descriptors, second.descriptors, limit, give_up=give_up)
        found, ratios = compute(options.device, search)
        clear = ratios < options.max_ratio
        return verify(first, second, found[clear], options, lenses, found[~clear])
    else:
        matches = np.column_stack(mutual_matches(first.descriptors, second.descriptors, options.max_ratio))
    return verify(first, second, matches, options, lenses)


def verify(
    first: Features,
    second: Features,
    matches: np.ndarray,
    options: PairOptions,
    lenses: tuple[Lens, Lens],
    doubtful: np.ndarray = NO_PAIR.matches,
) -> Pair:
    """Return the inliers of the `matches` (n, 2), or `NO_PAIR`. Of several matches of one pixel, the first counts.

    The `doubtful` (m, 2) have no say in the geometry or in whether the pair passes. Those that fit well are kept.
    """
    given, matches = len(matches), np.concatenate([matches, doubtful], dtype=np.int64)
    for side, features in enumerate((first, second)):
        pixels = features.keypoints.xy.flatten().view(np.int64)
        matches[:, side] = _first_at_same_pixel(pixels)[matches[:, side]]
    rows = np.arange(len(matches))
    for side in range(2):
        rows = rows[np.sort(np.unique(matches[rows, side], return_index=True)[1])]
    rows = rows[np.argsort(matches[rows, 1])]
    matches, clear = matches[rows], rows < given
    if clear.sum() < options.min_inliers:
        return NO_PAIR
    a, b = first.keypoints.xy[matches[:, 0]], second.keypoints.xy[matches[:, 1]]

    # Each image is verified in the pixels that it was described in.
    sides = (
        MatchedPixels(a, first.keypoints.noise.min(), lenses[0]),
        MatchedPixels(b, second.keypoints.noise.min(), lenses[1]),
    )
    explained = find_inliers(sides[0].of(clear), sides[1].of(clear), options.max_error_px, options.seed)
    if len(explained) < max(options.min_inliers, options.min_inlier_share * clear.sum()):
        return NO_PAIR
    inliers = clear.copy()
    inliers[clear] = explained.inliers
    if len(explained) >= _MIN_GUIDES and not clear.all():
        rays = (side.rays(side.lens.camera) for side in sides)
        errors = grown_errors(next(rays), next(rays), inliers, options.max_error_px, rounds=1)
        inliers |= ~clear & (errors < _GUIDED_SHARE * options.max_error_px)
    widest = _MAX_EXTENT * explained.focal_px * sides[0].reduction
    extent = min(float(np.linalg.norm([np.ptp(along) for along in first.keypoints.xy.T])), widest)
    motion = np.quantile(np.linalg.norm(a[inliers] - b[inliers], axis=1), 0.9) / extent
    return Pair(matches[inliers].astype(np.uint16), float(motion))


@kernel
def _first_at_same_pixel(pixels: np.ndarray) -> np.ndarray:
    """Return the first row of each packed pixel (n,). A feature with two orientations is described twice."""
    first, table = np.empty(len(pixels), np.int64), np.full(2 * len(pixels) + 1, -1, np.int32)
    for row, pixel in enumerate(pixels):
        slot = (pixel * _SCATTER >> 40) % len(table)
        while table[slot] >= 0 and pixels[table[slot]] != pixel:
            slot = (slot + 1) % len(table)
        table[slot] = first[row] = row if table[slot] < 0 else table[slot]
    return first
