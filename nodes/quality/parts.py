"""Adjustment problems over some images of a model."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.geometry.adjustment.problem import Gauge, Problem
from covimap.nodes.mapping.calibration.freedom import Cameras
from covimap.nodes.quality.evidence import Evidence

_LOSS_SCALE = 4.0  # standard deviations


@dataclass(frozen=True)
class Part:
    """The problem's images are the model's `rows`, and its lenses the model's `cameras`."""

    rows: np.ndarray
    cameras: np.ndarray
    problem: Problem


def gather(e: Evidence, rows: np.ndarray, per_image: int, noise: float) -> Part:
    """With about `per_image` points of each of the rising `rows`, weighted so that errors have variance 1.

    All poses are free, and so are the terms of the lenses that the mapper calibrates.
    """
    place = np.full(len(e), -1, np.int32)
    place[rows] = np.arange(len(rows))
    image = e.observations.image
    lot = np.arange(len(e.xyz)) * 0.6180339887498949 % 1
    inside, chosen = (place >= 0)[image], np.zeros(len(e.xyz), bool)
    chosen[e.point[inside & (lot[e.point] * e.seen[image] < per_image)]] = True
    points, seen = e.observations.select(inside & chosen[e.point])
    seen = seen._replace(image=place[seen.image], weight=seen.weight / np.float32(noise))

    cameras, first, camera = np.unique(e.camera[rows], return_index=True, return_inverse=True)
    free = np.ones(len(cameras), bool)
    lenses = Cameras([e.calibrations[c] for c in cameras], e.group[rows[first]], free, free, np.full(len(cameras), -1))
    owner, gauge = lenses.owner(), Gauge(len(rows), np.arange(len(rows)), float(np.median(e.depth[rows])))
    priors = lenses.expectations(owner)
    return Part(
        rows,
        cameras,
        Problem(e.pose[rows], camera, e.lens[cameras], owner, e.xyz[points], seen, gauge, _LOSS_SCALE, priors),
    )
