"""How far a model's points land from where they were seen."""

from dataclasses import dataclass

import numpy as np

from covimap.nodes.sfm.common.compilation.jit import kernel
from covimap.nodes.sfm.diagnostics.submap import Submap, mean_by
from covimap.nodes.sfm.geometry.cameras.projection import linearise
from covimap.nodes.sfm.geometry.transforms import transform
from covimap.protocol.quality import ResidualGrid

LOSS_SCALE = 4.0  # standard deviations, of a Cauchy loss

_UNSEEN_PX = 100.0  # stands for the error of a point that the lens does not see
_CELLS = 8  # along the longer side of a picture
_PATTERN_CELLS = 6  # each way
_MAX_SAY = 30  # observations of a cell, so that a crowded one does not outvote the rest
_VISIBLE = 4e-4  # of the picture's diagonal
_MIN_NOISE = 0.02  # below it, errors are those of rounding
_RAYLEIGH_MEDIAN = np.sqrt(2 * np.log(2))


@dataclass(frozen=True)
class Residuals:
    """By observation, projected minus observed `xy` (n, 2) and its `length`; by image, the mean length.

    `noise` is the standard deviation of a coordinate of a feature whose weight is 1.
    """

    xy: np.ndarray
    length: np.ndarray
    by_image: np.ndarray
    noise: float

    @classmethod
    def of(cls, e: Submap) -> "Residuals":
        seen = e.observations
        xy = offsets(e.intrinsics[e.camera], e.pose, e.xyz, seen.image, e.point.astype(np.int32), seen.xy)
        length = np.hypot(xy[:, 0], xy[:, 1])
        return cls(xy, length, mean_by(seen.image, length, len(e)), _noise(e, length * seen.weight))


def _noise(e: Submap, errors: np.ndarray) -> float:
    """From the median error, allowing for the three freedoms that each point takes from its observations."""
    rows = slice(None, None, 1 + len(errors) // 50_000)
    views, errors = np.diff(e.observations.start)[e.point[rows]], errors[rows]
    if (views > 2).sum() >= 100:
        scaled = errors[views > 2] / np.sqrt(1 - 1.5 / views[views > 2]) / _RAYLEIGH_MEDIAN
    else:
        scaled = errors * np.sqrt(2) / 0.6745  # two views share one normal deviate
    return max(float(np.median(scaled)), _MIN_NOISE) if len(scaled) else 1.0


@kernel
def offsets(
    intrinsics: np.ndarray, pose: np.ndarray, xyz: np.ndarray, image: np.ndarray, point: np.ndarray, xy: np.ndarray
) -> np.ndarray:
    """Where each `point` (n,) lands in its `image` (n,), less the pixel `xy` (n, 2). `intrinsics` is by image."""
    out = np.empty((len(xy), 2))
    for n in range(len(xy)):
        p = point[n]
        x, y, z = transform(pose[image[n]], xyz[p, 0], xyz[p, 1], xyz[p, 2])
        valid, u, v, _, _ = linearise(intrinsics[image[n]], x, y, z, xy[n, 0], xy[n, 1])
        out[n, 0], out[n, 1] = (u, v) if valid and u * u + v * v < _UNSEEN_PX**2 else (_UNSEEN_PX, 0.0)
    return out


def grids(e: Submap, residuals: Residuals) -> list[ResidualGrid]:
    """By group."""
    count, image = e.group.max() + 1, e.observations.image
    size = e.size[np.unique(e.group, return_index=True)[1]]
    shape = np.maximum(np.round(_CELLS * size / size.max(axis=1, keepdims=True)), 1).astype(int)
    last, scale = (shape - 1)[e.group], (shape / size)[e.group]
    column, row = (
        np.clip((e.observations.xy[:, axis] * scale[:, axis][image]).astype(int), 0, last[:, axis][image])
        for axis in (0, 1)
    )
    cell, cells = (e.group[image] * _CELLS + row) * _CELLS + column, count * _CELLS**2
    counts = np.bincount(cell, minlength=cells).reshape(count, _CELLS, _CELLS)
    mean = np.column_stack([mean_by(cell, residuals.xy[:, axis], cells) for axis in (0, 1)]).reshape(*counts.shape, 2)
    return [
        ResidualGrid(
            [[(x, y) for x, y in line] for line in mean[n, :rows, :columns].round(3).tolist()],
            counts[n, :rows, :columns].tolist(),
        )
        for n, (columns, rows) in enumerate(shape)
    ]


@dataclass(frozen=True)
class Pattern:
    """By image, the `whole` error, and the part of it that neighbours in the picture have `shared`, both in pixels.

    Noise shares nothing, however large it is. A `visible` pattern is stronger than hand-held cameras usually leave.
    """

    shared: np.ndarray
    whole: np.ndarray
    visible: np.ndarray

    @classmethod
    def of(cls, e: Submap, residuals: Residuals) -> "Pattern":
        seen, cells = e.observations, _PATTERN_CELLS**2
        places = seen.xy * (_PATTERN_CELLS / e.size).astype(np.float32)[seen.image]
        column, row = places.astype(np.int32).clip(0, _PATTERN_CELLS - 1).T
        cell, count = seen.image * cells + row * _PATTERN_CELLS + column, len(e) * cells
        weight = seen.weight**2 / (1 + (residuals.length * seen.weight / (LOSS_SCALE * residuals.noise)) ** 2)
        sums2 = sum(np.bincount(cell, weight * residuals.xy[:, axis], count) ** 2 for axis in (0, 1))
        squares = np.bincount(cell, (weight * residuals.length) ** 2, count)
        total, weight2 = np.bincount(cell, weight, count), np.bincount(cell, weight**2, count)
        products = (sums2 - squares) / np.maximum(total**2 - weight2, 1e-9)  # the mean over two different errors
        say, image = (np.bincount(cell, minlength=count) - 1).clip(0, _MAX_SAY), np.arange(count) // cells
        shared = np.sqrt(mean_by(image, products, len(e), say).clip(0))
        whole = np.sqrt(mean_by(image, squares / np.maximum(weight2, 1e-30), len(e), say))
        return cls(shared, np.maximum(whole, 1e-9), shared > _VISIBLE * np.hypot(*e.size.T))
