"""Hold a link against the positions on its two sides."""

import numpy as np

from covimap.nodes.sfm.geometry.transforms import Similarity, centres
from covimap.nodes.sfm.mapping.georegistration.fitting import Fit
from covimap.nodes.sfm.scene.reconstruction import Reconstruction
from covimap.protocol.world import from_enu, to_enu

_WITNESSES = 5  # true positions round each end, whose median error is the model's drift there
_DEVIATIONS = 5.0
_LEAST_M = 10.0  # two surveys that each hold to centimetres may have had their base stations this far wrong
_LINK_ERROR = 0.2  # of the distance between its cameras


def lie_apart(scene: Reconstruction, near: tuple[int, Fit], far: tuple[int, Fit], far_from_near: Similarity) -> bool:
    """Whether the link puts the near image far from where its own side does, on the ground plan.

    Each side is an image and the fit of its model. Only positions that agree with their own model have a say.
    """
    (near_image, near_fit), (far_image, far_fit) = near, far
    near_drift, far_drift = _drift(scene, *near), _drift(scene, *far)
    if near_drift is None or far_drift is None:
        return False
    centre = scene.centre(near_image)
    by_own = to_enu(from_enu(near_fit.world.enu(centre) - near_drift[0], near_fit.world.origin), far_fit.world.origin)
    by_link = far_fit.world.enu(far_from_near.points(centre))
    reach_m = np.linalg.norm(by_link - far_fit.world.enu(scene.centre(far_image)))
    limit_m = max(_DEVIATIONS * float(np.hypot(near_drift[1], far_drift[1])), _LEAST_M) + _LINK_ERROR * reach_m
    apart = by_link - far_drift[0] - by_own
    # Heights of two sources may differ by a datum, but the far side of the Earth also lies straight below.
    return bool(np.linalg.norm(apart[:2]) > limit_m or abs(apart[2]) > 1e4)


def _drift(scene: Reconstruction, image: int, fit: Fit) -> tuple[np.ndarray, float] | None:
    """The model's error (3,) at the image, and the deviation of that along each level axis, in metres."""
    fixes = fit.placement.fixes
    row_of = {int(fit.images[row]): row for row in np.flatnonzero(fixes.used[:, 0]).tolist()}
    around = [image, *scene.covisible(image, stride=4)[0].tolist()]
    if not (rows := [row_of[other] for other in around if other in row_of][:_WITNESSES]):
        return None
    errors = fit.world.enu(centres(scene.arrays.pose[fit.images[rows]])) - fixes.enu[rows]
    deviation = np.median(np.hypot(fixes.bias[rows, 0], fixes.white[rows, 0]))
    return np.median(errors * fixes.used[rows], axis=0), float(deviation)
