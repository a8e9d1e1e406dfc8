"""Relate the separate models of two rigidly joined cameras through their common motion: hand-eye calibration."""

import numpy as np

from covimap.nodes.sfm.geometry.estimators.similarity import align_points
from covimap.nodes.sfm.geometry.rigs import MAX_DEVIATION, deviations
from covimap.nodes.sfm.geometry.transforms import Similarity, centres, compose, invert, nearest_rotation, stepped

_MIN_FRAMES = 6
_INDEPENDENT_FRAMES = 10  # a model's errors are drift, so more frames add little
_LEAST_NOISE = 2e-4  # radians


def relate_by_motion(
    first: np.ndarray, second: np.ndarray, depth: float, given: np.ndarray | None
) -> Similarity | None:
    """Return the transform from the second camera's model to the first's, from their poses (n, 3, 4) at n moments.

    `given` is `second_from_first` at any scale. Return None if the cameras do not move as one, or if their motion
    leaves the answer open: it must turn about two axes, or about one if their relative pose is given.
    """
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    if len(first) < _MIN_FRAMES:
        return None
    start = align_points(centres(second), centres(first))
    if not start.scale > 0:
        return None
    usual = np.median(compose(start.poses(second), invert(first)), axis=0)
    relative = np.column_stack([nearest_rotation(usual[:, :3]), usual[:, 3]])
    pivot = centres(second).mean(axis=0)

    def unpacked(x: np.ndarray) -> tuple[Similarity, np.ndarray]:
        turned = Similarity(
            start.scale * np.exp(x[6]), Rotation.from_rotvec(x[:3]).as_matrix() @ start.rotation, 0 * x[:3]
        )
        shift = start.points(pivot) - turned.points(pivot) + depth * x[3:6]
        if given is None:
            offset = stepped(relative[None], (x[7:] * np.repeat([1, depth], 3))[None])[0]
        else:
            offset = given * [1, 1, 1, depth * x[7] / max(float(np.linalg.norm(given[:, 3])), 1e-12)]
        return Similarity(np.asarray(turned.scale), turned.rotation, shift), offset

    def residuals(x: np.ndarray) -> np.ndarray:
        transform, offset = unpacked(x)
        difference = compose(transform.poses(second), invert(compose(offset, first)))
        return np.append(Rotation.from_matrix(difference[:, :, :3]).as_rotvec(), difference[:, :, 3] / depth)

    fit = least_squares(residuals, np.zeros(13 if given is None else 8), loss="soft_l1", f_scale=MAX_DEVIATION / 2)
    transform, offset = unpacked(fit.x)
    if np.median(deviations(transform.poses(second), compose(offset, first), depth)) > MAX_DEVIATION / 2:
        return None
    noise = max(float(np.sqrt(np.mean(fit.fun**2))), _LEAST_NOISE) * max(len(first) / _INDEPENDENT_FRAMES, 1) ** 0.5
    return transform if noise < 2 * MAX_DEVIATION * np.linalg.svd(fit.jac, compute_uv=False)[-1] else None
