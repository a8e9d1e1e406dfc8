"""Adjustment problems over some images of a model."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.diagnostics.residuals import LOSS_SCALE
from covimap.nodes.sfm.diagnostics.submap import Submap
from covimap.nodes.sfm.geometry.adjustment.problem import FIXED, Gauge, Problem, TrackObservations
from covimap.nodes.sfm.geometry.cameras.layout import CX, CY
from covimap.nodes.sfm.scene.intrinsic_priors import Cameras


@dataclass(frozen=True)
class Part:
    """The problem's observations are the model's `observed`. Each of its points had this `chance` of being taken."""

    problem: Problem
    observed: np.ndarray
    chance: np.ndarray


def gather(e: Submap, rows: np.ndarray, per_image: int, noise: float) -> Part:
    """With at least about `per_image` points of each of the rising `rows`, weighted so that errors have variance 1.

    All poses are free, and so are the terms of the lenses that the mapper calibrates.
    """
    observed = np.sort(np.concatenate([e.observed(row) for row in rows]))
    _, first, views = np.unique(e.point[observed], return_index=True, return_counts=True)
    points, image = e.point[observed[first]], e.observations.image[observed]
    chance = np.minimum(per_image / np.minimum.reduceat(e.seen[image], first), 1) if len(first) else np.zeros(0)
    taken = (points * 0.6180339887498949 % 1 < chance) & (views >= 2)
    observed = observed[np.repeat(taken, views)]
    seen = TrackObservations(
        np.concatenate([[0], np.cumsum(views[taken])]),
        np.searchsorted(rows, e.observations.image[observed]).astype(np.int32),
        e.observations.xy[observed],
        e.observations.weight[observed] / np.float32(noise),
    )

    cameras, first, camera = np.unique(e.camera[rows], return_index=True, return_inverse=True)
    free = np.ones(len(cameras), bool)
    lenses = Cameras(
        [e.calibrations[c] for c in cameras],
        e.group[rows[first]],
        free,
        free,
        np.full(len(cameras), -1),
        np.zeros_like(free),
    )
    owner, gauge = (
        _owner(lenses, e.intrinsics[cameras]),
        Gauge(len(rows), np.arange(len(rows)), float(np.median(e.depth[rows]))),
    )
    priors = lenses.expectations(owner, e.intrinsics[cameras])
    problem = Problem(
        e.pose[rows], camera, e.intrinsics[cameras], owner, e.xyz[points[taken]], seen, gauge, LOSS_SCALE, priors
    )
    return Part(problem, observed, chance[taken])


def _owner(lenses: Cameras, intrinsics: np.ndarray) -> np.ndarray:
    """A last refinement may also have moved a group's principal point, which is not stored but shows."""
    owner = lenses.owner()
    for row, known in enumerate(lenses.calibrations):
        if known.source != "given" and owner[row, CX] == FIXED and abs(intrinsics[row, CX] - known.width / 2) > 1e-6:
            owner[row, [CX, CY]] = np.argmax(lenses.group == lenses.group[row])
            owner[owner[row, CX], [CX, CY]] = owner[row, CX]
    return owner
