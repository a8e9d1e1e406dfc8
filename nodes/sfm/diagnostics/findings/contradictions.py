"""Verified matches that the model's poses contradict: folds, open loops, and images that sit wrongly."""

from collections.abc import Iterator

import numpy as np

from covimap.nodes.sfm.diagnostics.drift import within_drift
from covimap.nodes.sfm.diagnostics.measures import Measures
from covimap.nodes.sfm.diagnostics.submap import worst_first
from covimap.nodes.sfm.scene.options import LoopOptions
from covimap.protocol.plurals import count
from covimap.protocol.quality import Finding

_CONTRADICTED = 0.25  # a pair of which less is explained tells of another pose altogether
_MIN_MATCHES = 50
_STRONG = 0.4  # of the matches of an image's best pair
_TRIED = 8  # contradicted pairs
_MISSED = 0.25  # of an image's matches


def find(m: Measures) -> Iterator[Finding]:
    yield from _other_poses(m)
    if m.e.moving is not None and len(rows := worst_first(m.e.moving, 0)):
        message = (
            f"something large that stood still began to move; its points were dropped from "
            f"{count(len(rows), 'image')}, and the poses keep to the rest of the scene"
        )
        yield m.e.finding("moving_object", "good", message, rows)
    partly = m.matches.explained >= _CONTRADICTED
    missed = m.by_image((1 - m.matches.explained) * partly) / np.maximum(m.by_image(partly), 1e-9)
    if len(rows := worst_first(missed, _MISSED)):
        message = (
            f"in {count(len(rows), 'image')} the poses leave about {np.median(missed[rows]):.0%} of the matches "
            "unexplained: something moves there, such as a vehicle ahead, or the map is bent there; mask what moves "
            "with `--masks`"
        )
        yield m.e.finding("unexplained_matches", m.e.severity_of(rows), message, rows)


def _other_poses(m: Measures) -> Iterator[Finding]:
    e, strength = m.e, m.e.against_best(m.e.pairs.matches, m.graph.strength)
    strength *= (m.matches.explained < _CONTRADICTED) & (e.pairs.matches >= _MIN_MATCHES)
    loops, folds = [], []
    for pair in worst_first(strength, 0)[:_TRIED].tolist():
        (first, second), points = e.pairs.images[pair].tolist(), e.pairs.points[pair]
        both = points[:, (points >= 0).all(axis=0)]
        gap = np.median(np.linalg.norm(e.xyz[both[0]] - e.xyz[both[1]], axis=1)) if both.size else np.inf
        if within_drift(e.centres[m.graph.path(first, second)], e.depth[first], LoopOptions(), gap):
            loops.append(pair)
        elif strength[pair] > _STRONG:
            folds.append(pair)
    if folds:
        rows = e.images_of(folds)
        message = (
            f"{e.photos[rows[0]].name} and {e.photos[rows[1]].name} share {e.pairs.matches[folds[0]]} matches that "
            "their poses contradict: where two things look alike, the map may be folded onto one; add photos that show "
            "each with its surroundings"
        )
        yield e.finding("folded", "doubtful", message, rows)
    if len(loops) >= 2:
        rows = e.images_of(loops)
        message = (
            f"{e.photos[rows[0]].name} and {e.photos[rows[1]].name} show one place, which the map holds twice: it has "
            "drifted, and the loop is not closed; add images that overlap both visits"
        )
        yield e.finding("open_loop", "doubtful", message, rows)
