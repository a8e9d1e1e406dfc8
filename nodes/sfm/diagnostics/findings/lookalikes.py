"""Images that match well and do not belong together: twins, two places with one poster, mirrored photos."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from covimap.nodes.sfm.diagnostics.conflicts import PosedFeatures, compare
from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import Submap
from covimap.protocol.quality import Finding

_MAX_PARALLAX_DEG = 20.0  # beyond, true pairs lose whole regions, such as crops and trees seen from the air
_HALVING_DEG = 6.0  # of parallax, with which a pair usually loses half its matches
_PAIRS, _PAIRS_PER_IMAGE, _MAX_PAIRS = 10, 0.03, 100  # that are compared
_CONTROLS, _CLEAN_CELLS = 5, 2
_CROWD_MISSING_SHARE = 0.25  # of the agreeing cells; true pairs of other days and other light miss up to a fifth


def find(m: Measures) -> Iterator[Finding]:
    e = m.e
    if len(rows := np.array(e.fit_flipped, int)):
        message = (
            "it holds photos that match others better when flipped, so they are mirrored or show the other half of "
            "something symmetric; if they are mirrored, `covimap remove` them, and add them the right way round"
        )
        yield e.finding("mirrored", e.severity_of(rows) if e.is_crowd else "doubtful", message, rows)
    if len(pairs := _refuted(m)):
        rows = e.images_of(pairs)
        message = (
            f"{e.photos[rows[0]].name} and {e.photos[rows[1]].name} share points, but each lacks what the other sees "
            "around them: unless the place has changed, two things that look alike were mapped as one; add photos "
            "that show each with its surroundings, or map the places apart"
        )
        yield e.finding("folded", "doubtful", message, rows)


def _refuted(m: Measures) -> np.ndarray:
    """Of the pairs that match least for how alike the model makes their views.

    A shiny or a changing scene conflicts everywhere, so as wide pairs that match well must be clean.
    """
    e, parallax, view = m.e, m.matches.parallax_deg, cache(partial(_view, m.e))
    least = _CROWD_MISSING_SHARE * e.is_crowd
    worth = e.pairs.matches * (1 + parallax / _HALVING_DEG)
    possible = np.flatnonzero((parallax < _MAX_PARALLAX_DEG) & (m.matches.explained > 0.5))
    possible = possible[np.argsort(e.against_best(worth, worth)[possible], kind="stable")]
    suspects, used = list[int](), np.zeros(len(e), int)
    for pair in possible.tolist():
        if len(suspects) >= min(_PAIRS + _PAIRS_PER_IMAGE * len(e), _MAX_PAIRS):
            break
        if used[e.pairs.images[pair]].max() < 2:
            used[e.pairs.images[pair]] += 1
            suspects.append(pair)
    found = {pair: compare(*map(view, e.pairs.images[pair].tolist())) for pair in suspects}
    refuted = np.array([pair for pair, c in found.items() if c.refutes and c.missing >= least * c.agreeing], int)
    if len(refuted) < 2:
        return refuted[:0]
    controls = possible[(parallax[possible] >= np.median(parallax[refuted])) & ~np.isin(possible, refuted)][-_CONTROLS:]
    cells = [compare(*map(view, images)).conflicting for images in e.pairs.images[controls].tolist()]
    return refuted[:0] if cells and np.median(cells) > _CLEAN_CELLS else refuted


def _view(e: Submap, row: int) -> PosedFeatures:
    seen, (xy, descriptors) = e.observed(row), e.described(row)
    tracked = e.feature[seen] >= len(xy)
    points = np.append(np.full(len(xy), -1), e.point[seen[tracked]])
    points[e.feature[seen[~tracked]]] = e.point[seen[~tracked]]
    xy = np.concatenate([xy, e.observations.xy[seen[tracked]]])
    return PosedFeatures(e.pose[row], e.intrinsics[e.camera[row]], e.size[row], xy, points, e.xyz[points], descriptors)
