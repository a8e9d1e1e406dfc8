"""Test a Sim(3) constraint against the positions on its two sides."""

import numpy as np

from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.georegistration.fitting import Fit
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.world import from_enu, to_enu

_DRIFT_POSITIONS = 5  # inliers round each end, whose median error is the model's drift there
_DEVIATIONS = 5.0
_MIN_LIMIT_M = 10.0  # the base stations of two RTK surveys may be this far off, however precise each survey is
_CONSTRAINT_ERROR = 0.2  # of the distance between its cameras


def lie_apart(scene: Reconstruction, near: tuple[int, Fit], far: tuple[int, Fit], far_from_near: Similarity) -> bool:
    """Return whether the constraint puts the near image far, horizontally, from where its own side's positions do.

    Each side is an image and the fit of its model. Only positions that are inliers to their own model count.
    """
    (near_image, near_fit), (far_image, far_fit) = near, far
    near_drift, far_drift = _drift(scene, *near), _drift(scene, *far)
    if near_drift is None or far_drift is None:
        return False
    centre = scene.centre(near_image)
    geodetic = from_enu(near_fit.world.enu(centre) - near_drift[0], near_fit.world.origin)
    by_constraint = far_fit.world.enu(far_from_near.points(centre))
    baseline_m = np.linalg.norm(by_constraint - far_fit.world.enu(scene.centre(far_image)))
    deviation_m = float(np.hypot(near_drift[1], far_drift[1]))
    limit_m = max(_DEVIATIONS * deviation_m, _MIN_LIMIT_M) + _CONSTRAINT_ERROR * baseline_m
    apart = by_constraint - far_drift[0] - to_enu(geodetic, far_fit.world.origin)
    # Heights of two sources may differ by a datum, but the far side of the Earth also lies straight below.
    return bool(np.linalg.norm(apart[:2]) > limit_m or abs(apart[2]) > 1e4)


def _drift(scene: Reconstruction, image: int, fit: Fit) -> tuple[np.ndarray, float] | None:
    """Return the model's ENU error (3,) at the image and its deviation along each horizontal axis, in metres."""
    fixes = fit.placement.fixes
    row_of = {int(fit.images[row]): row for row in np.flatnonzero(fixes.used[:, 0]).tolist()}
    around = [image, *scene.covisible(image, stride=4)[0].tolist()]
    if not (rows := [row_of[other] for other in around if other in row_of][:_DRIFT_POSITIONS]):
        return None
    errors = fit.world.enu(centres(scene.arrays.pose[fit.images[rows]])) - fixes.enu[rows]
    deviation = np.median(np.hypot(fixes.bias[rows, 0], fixes.white[rows, 0]))
    return np.median(errors * fixes.used[rows], axis=0), float(deviation)
