"""The rolling shutter, to first order in time.

A pose is that of the middle row. A feature in another row was seen a little earlier or later, and has moved meanwhile.
Its *skew* is that displacement in pixels for each second of the readout time, so a global shutter would have seen it at
`xy - readout * skew`. A camera's *velocity* (6,) is a step of `transforms.stepped` for each second.
"""

import numpy as np

from covimap.nodes.sfm.geometry.cameras.projection import pixels

_STEP = 1e-6  # of a point's distance, for derivatives by finite differences
_CELLS = 8  # per side of an image
_ROUNDS = 4  # of reweighting
_LOSS_PER_MEDIAN = 2.0


def row_phase(xy: np.ndarray, width: int, height: int) -> np.ndarray:
    """Return when pixels (n, 2) are read, from -0.5 to 0.5 of the readout time.

    A sensor's rows run along its longer side. A portrait video is taken to be turned as an upright phone turns it.
    """
    return xy[:, 1] / height - 0.5 if width >= height else 0.5 - xy[:, 0] / width


def pixel_velocities(intrinsics: np.ndarray, xyz: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Return how fast points (n, 3) of a moving camera's frame cross its image, in pixels a second (n, 2)."""
    motion = xyz @ np.cross(velocity[:3], np.eye(3)) + velocity[3:]
    seconds = _STEP * np.sqrt(np.einsum("ni,ni->n", xyz, xyz) / (np.einsum("ni,ni->n", motion, motion) + 1e-30))
    moved = pixels(intrinsics, xyz + seconds[:, None] * motion) - pixels(intrinsics, xyz)
    return np.nan_to_num(moved / seconds[:, None], copy=False)


def fit_velocity(intrinsics: np.ndarray, xyz: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the camera's velocity that best explains the `pixel_velocities` of these points, under a Cauchy loss."""
    step = _STEP * np.linalg.norm(xyz, axis=1)[:, None, None]
    moved = pixels(intrinsics, (xyz[:, None] + step * np.eye(3)).reshape(-1, 3)).reshape(-1, 3, 2)
    by_shift = np.nan_to_num((moved - pixels(intrinsics, xyz)[:, None]) / step).swapaxes(1, 2)
    jacobian = np.concatenate([np.cross(xyz[:, None], by_shift), by_shift], axis=2).reshape(-1, 6)
    weight, velocity = np.ones(len(jacobian)), np.zeros(6)
    for _ in range(_ROUNDS):
        weighted = jacobian.T * weight
        normal = weighted @ jacobian
        velocity = np.linalg.solve(normal + np.diag(1e-9 * normal.diagonal() + 1e-30), weighted @ measured.ravel())
        errors2 = np.sum(((jacobian @ velocity).reshape(-1, 2) - measured) ** 2, axis=1)
        weight = np.repeat(1 / (1 + errors2 / (_LOSS_PER_MEDIAN**2 * np.median(errors2) + 1e-12)), 2)
    return velocity


def fill_from_cells(xy: np.ndarray, size: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a value for each pixel (n, 2): its own of the `values` if it is `known`, else the mean around it."""
    column, row = np.clip((xy * (_CELLS / size)).astype(int), 0, _CELLS - 1).T
    cell = row * _CELLS + column
    sums, counts = (np.bincount(cell[known], weights, _CELLS**2) for weights in (values, None))
    filled = np.where(counts > 0, sums / np.maximum(counts, 1), values.mean())[cell]
    filled[known] = values
    return filled
